#!/usr/bin/env node
// A stalled mount holds a thread of libuv's pool, and the default four would let a few of them stop every volume.
// This file is CommonJS because loading an ES module already starts that pool.
process.env.UV_THREADPOOL_SIZE ??= '64';
require('./load-bundle.cjs').loadBundle().exports.main(require('../package.json').version);
