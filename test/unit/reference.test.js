import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { PROJECT, sh } from '../support/shell.js';

describe('docs/reference.md', () => {
  it('is what `npm run reference` writes', async () => {
    expect(readFileSync(`${PROJECT}/docs/reference.md`, 'utf8').trim()).to.equal(
      await sh(process.execPath, 'scripts/reference.js'),
    );
  });
});
