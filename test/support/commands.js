import { expect } from 'chai';
import { attempt, CLI } from './shell.js';

/** Runs `cairn-csi` in an environment, as `kubectl exec` would. */
export function commandsIn(env) {
  const run = (...args) => attempt(process.execPath, CLI, ...args, { env });
  const ok = async (...args) => {
    const { stdout, stderr, exitCode } = await run(...args);
    expect({ stderr, exitCode }, stdout).to.deep.equal({ stderr: '', exitCode: 0 });
    return stdout;
  };
  return {
    run,
    ok,
    json: async (...args) => JSON.parse(await ok(...args, '--json')),
    async fails(pattern, ...args) {
      const { stdout, stderr, exitCode } = await run(...args);
      expect(stderr).to.match(pattern);
      expect(exitCode).to.equal(1);
      return stdout;
    },
  };
}

/** Cuts each line where the headings start, so a table that is not aligned gives nonsense. */
export function readTable(text) {
  const [head, ...lines] = text.trimEnd().split('\n');
  const columns = [...head.matchAll(/\S+( \S+)*/g)];
  return lines.map((line) =>
    Object.fromEntries(
      columns.map(({ 0: name, index }, column) => [name, line.slice(index, columns[column + 1]?.index).trimEnd()]),
    ),
  );
}

export const claimOf = (namespace, name, kind = 'pvc') => ({
  [`csi.storage.k8s.io/${kind}/namespace`]: namespace,
  [`csi.storage.k8s.io/${kind}/name`]: name,
});
