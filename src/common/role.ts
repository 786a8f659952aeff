/** The driver owns its pools. A command is a visitor: it may run beside the driver, and changes nothing. */
export type Role = 'owner' | 'visitor';
