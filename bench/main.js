import { World } from '../test/support/world.js';
import { lifecycles } from './lifecycle.js';
import { offsite } from './offsite.js';

const SUITES = { lifecycles, offsite };
const shown = (figure) => Number(figure.toPrecision(3));

for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SUITES)) {
  const world = new World();
  try {
    for await (const { work, unit, value, against, baseline, target } of SUITES[name](world)) {
      const ratio = value / baseline;
      console.log(
        `${work}: ${shown(value)} ${unit}; ${against}: ${shown(baseline)}; ratio ${shown(ratio)} (target ${target})`,
      );
    }
  } finally {
    await world.close();
  }
}
