import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { PROJECT, sh } from '../support/shell.js';
import { useWorld } from '../support/world.js';

describe('the package, installed outside the checkout with no compiler', function () {
  this.timeout(600_000);
  const rig = useWorld();

  async function expectDemoRuns(source) {
    const [prefix, bin] = [rig.world.newPath('app'), rig.world.newPath('bin')];
    for (const directory of [prefix, bin]) mkdirSync(directory);
    for (const name of ['cc', 'gcc', 'g++', 'c++', 'clang', 'make', 'cmake', 'ninja'])
      writeFileSync(join(bin, name), '#!/bin/sh\nexit 127\n', { mode: 0o755 });
    const outside = Object.entries(process.env).filter(
      ([name]) => !/^npm_(package|lifecycle|config_(local_)?prefix)/.test(name),
    );
    const path = process.env.PATH.split(':').filter((directory) => !directory.startsWith(PROJECT));
    const options = { cwd: prefix, env: { ...Object.fromEntries(outside), PATH: [bin, ...path].join(':') } };
    writeFileSync(join(prefix, 'package.json'), '{}');
    await sh('npm', 'install', '--prefer-offline', '--no-audit', source, options);
    expect(await sh(join(prefix, 'node_modules/.bin/cairn-csi'), 'demo', options)).to.match(
      /same checksum[^]*0 volumes and 0 snapshots are left/,
    );
  }

  it('runs the demo from a tarball', async () => {
    const tarball = await sh('npm', 'pack', '--silent', '--pack-destination', rig.world.directory);
    await expectDemoRuns(join(rig.world.directory, tarball.split('\n').at(-1)));
  });

  it('runs the demo from a git URL', () => expectDemoRuns(`git+file://${PROJECT}`));
});
