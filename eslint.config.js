import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Imports point down this list, as docs/design.md lays it out. */
const LAYERS = [
  ['cli'],
  ['config'],
  ['rpc'],
  ['identity', 'controller', 'node', 'groups', 'metadata'],
  ['requests'],
  ['storage'],
  ['offsite'],
  ['kubernetes'],
  ['linux'],
  ['common'],
];
const ONLY_IN = { koffi: 'linux', '@grpc/grpc-js': 'rpc', '@aws-sdk/client-s3': 'offsite' };

function importRules(directory, depth) {
  const above = LAYERS.slice(0, depth + 1)
    .flat()
    .filter((other) => other !== directory);
  const patterns = [
    ...above.map((other) => ({ regex: `^(\\.\\./)+${other}/`, message: `${directory}/ is not above ${other}/.` })),
    ...Object.entries(ONLY_IN).flatMap(([name, home]) =>
      home === directory ? [] : { group: [name], message: `Only ${home}/ uses it.` },
    ),
    ...(['cli', 'config'].includes(directory) ? [] : [{ regex: '/(loop|lvm)/', message: 'Use the Pool interface.' }]),
    ...(['storage', 'offsite', 'linux'].includes(directory)
      ? [{ regex: '/generated/', message: 'Only handlers know the wire.' }]
      : []),
    ...(directory === 'cli' ? [] : [{ regex: '/kubernetes/', message: 'Only cli/ wires Kubernetes in.' }]),
  ];
  return { files: [`src/${directory}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
}

export default defineConfig(
  { ignores: ['dist', '.cache', 'src/generated'] },
  js.configs.recommended,
  LAYERS.flatMap((layer, depth) => layer.map((directory) => importRules(directory, depth))),
  { languageOptions: { globals: globals.node } },
  { files: ['test/**', 'sanity/**'], languageOptions: { globals: globals.mocha } },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      // A lock or other resource taken with `using` is often never named again.
      '@typescript-eslint/no-unused-vars': ['error', { ignoreUsingDeclarations: true }],
    },
  },
);
