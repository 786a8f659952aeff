import { join } from 'node:path';
import { expect } from 'chai';
import { MiB } from '../dist/common/bytes.js';
import { attempt, tool } from '../test/support/shell.js';
import { onEachBackend } from '../test/support/world.js';

const LEAST_SPECS = 80;

onEachBackend('csi-sanity', (rig) => {
  for (const mode of ['mount', 'block']) {
    it(`passes in ${mode} mode`, async function () {
      this.timeout(rig.patience(300_000));
      const driver = await rig.start({ size: '6G' });
      const { stdout, exitCode } = await attempt(
        tool('csi-sanity'),
        `--csi.endpoint=unix://${driver.socket}`,
        `--csi.mountdir=${join(rig.world.directory, 'sanity-target')}`,
        `--csi.stagingdir=${join(rig.world.directory, 'sanity-staging')}`,
        `--csi.testvolumeaccesstype=${mode}`,
        `--csi.testvolumesize=${320n * MiB}`,
        `--csi.testvolumeexpandsize=${640n * MiB}`,
        '--ginkgo.no-color',
      );
      const [summary, passed, failed] = /(\d+) Passed \| (\d+) Failed.*/.exec(stdout) ?? [];
      console.log(`        ${summary}`);
      expect({ exitCode, failed }, stdout.slice(-6000)).to.deep.equal({ exitCode: 0, failed: '0' });
      expect(Number(passed)).to.be.at.least(LEAST_SPECS);
      await driver.expectEmpty();
    });
  }
});
