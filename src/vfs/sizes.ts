/** The unit of the kernel's cache, at its smallest. */
export const PAGE_BYTES = 4096
/** `st_blksize`. Programs size their buffers by it, and each write is a round trip. */
export const IO_BYTES = 128 * 1024
