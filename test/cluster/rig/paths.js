import path from 'node:path';

export const rig = (name) => path.join(import.meta.dirname, name);
export const project = rig('../../..');
export const cache = path.resolve(process.env.CAIRN_TEST_CACHE || path.join(project, '.cache'));
