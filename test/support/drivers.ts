/** The drivers that the mount tests run on. */
export const DRIVERS = ['kernel']
