/** The drivers that the mount tests run on. */
export const DRIVERS = ['kernel']

/** What each driver cannot do, by the name that tests ask for it with, and why. */
const LIMITS = {
  kernel: {},
}

export const can = (driver, ...abilities) => abilities.every((ability) => LIMITS[driver]?.[ability] === undefined)
