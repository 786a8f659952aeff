import { destination, pino, stdTimeFunctions } from 'pino';

/** JSON lines on stderr, written at once so that a crash loses none. */
export const log = pino(
  { base: null, timestamp: stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
  destination({ dest: 2, sync: true }),
);
