// The numbers and layouts of linux/fuse.h. A layout gives each field's offset, and the size of the whole as `bytes`.

export const MAJOR = 7
export const MINOR = 45
/** Linux 5.4. */
export const OLDEST_MINOR = 31
export const PRUNE_SINCE_MINOR = 45

export const Op = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  setattr: 4,
  readlink: 5,
  symlink: 6,
  mknod: 8,
  mkdir: 9,
  unlink: 10,
  rmdir: 11,
  rename: 12,
  link: 13,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  setxattr: 21,
  getxattr: 22,
  listxattr: 23,
  removexattr: 24,
  init: 26,
  opendir: 27,
  fsyncdir: 30,
  create: 35,
  interrupt: 36,
  batchForget: 42,
  fallocate: 43,
  readdirplus: 44,
  rename2: 45,
  lseek: 46,
  copyFileRange: 47,
  tmpfile: 51,
  statx: 52,
} as const

export const Notify = { invalidateInode: 2, invalidateEntry: 3, prune: 9 } as const

export const InitFlag = {
  asyncRead: 1 << 0,
  exportSupport: 1 << 4,
  bigWrites: 1 << 5,
  dontMask: 1 << 6,
  readdirplus: 1 << 13,
  writebackCache: 1 << 16,
  parallelDirops: 1 << 18,
  posixAcl: 1 << 20,
  maxPages: 1 << 22,
  cacheSymlinks: 1 << 23,
  killPrivV2: 1 << 28,
  setxattrExt: 1 << 29,
  /** There is a second word of flags. */
  initExt: 1 << 30,
} as const
export const InitFlag2 = { directIoAllowMmap: 1 << 4 } as const

export const SetattrFlag = {
  mode: 1 << 0,
  uid: 1 << 1,
  gid: 1 << 2,
  size: 1 << 3,
  atime: 1 << 4,
  mtime: 1 << 5,
  atimeNow: 1 << 7,
  mtimeNow: 1 << 8,
  ctime: 1 << 10,
  killSetIds: 1 << 11,
} as const

export const OpenReplyFlag = { directIo: 1 << 0, keepCache: 1 << 1, noFlush: 1 << 5 } as const
export const WriteFlag = { fromCache: 1 << 0, killSetIds: 1 << 2 } as const
export const SETXATTR_KILL_SETGID = 1 << 0
export const XattrFlag = { create: 1, replace: 2 } as const
export const RenameFlag = { noReplace: 1, exchange: 2, whiteout: 4 } as const
export const FallocateFlag = { keepSize: 0x01, punchHole: 0x02, zeroRange: 0x10 } as const
export const Whence = { data: 3, hole: 4 } as const
export const StatxMask = { basic: 0x7ff, birthTime: 0x800 } as const
/** `d_type` is the file type bits of the mode, shifted. */
export const DIRENT_TYPE_SHIFT = 12
export const DIRENT_ALIGNMENT = 8

export const InHeader = { opcode: 4, unique: 8, nodeId: 16, uid: 24, gid: 28, pid: 32, bytes: 40 } as const
export const OutHeader = { length: 0, error: 4, unique: 8, bytes: 16 } as const

export const Attr = {
  ino: 0,
  size: 8,
  blocks: 16,
  atime: 24,
  mtime: 32,
  ctime: 40,
  atimeNsec: 48,
  mtimeNsec: 52,
  ctimeNsec: 56,
  mode: 60,
  nlink: 64,
  uid: 68,
  gid: 72,
  rdev: 76,
  blockSize: 80,
  bytes: 88,
} as const
export const EntryOut = {
  nodeId: 0,
  generation: 8,
  entryValid: 16,
  attrValid: 24,
  entryValidNsec: 32,
  attr: 40,
  bytes: 128,
} as const
export const AttrOut = { attrValid: 0, attr: 16, bytes: 104 } as const
export const StatxOut = {
  attrValid: 0,
  mask: 32,
  blockSize: 36,
  nlink: 48,
  uid: 52,
  gid: 56,
  mode: 60,
  ino: 64,
  size: 72,
  blocks: 80,
  atime: 96,
  btime: 112,
  ctime: 128,
  mtime: 144,
  major: 160,
  minor: 164,
  bytes: 288,
} as const
export const StatxTime = { secs: 0, nsecs: 8 } as const
export const LseekOut = { offset: 0, bytes: 8 } as const
export const OpenOut = { flags: 8, bytes: 16 } as const
/** `fuse_write_out` and `fuse_getxattr_out`. */
export const SizeOut = { size: 0, bytes: 8 } as const
export const Dirent = { ino: 0, offset: 8, nameLength: 16, type: 20, bytes: 24 } as const
export const StatfsOut = {
  blocks: 0,
  free: 8,
  available: 16,
  files: 24,
  freeFiles: 32,
  blockSize: 40,
  nameLength: 44,
  fragmentSize: 48,
  bytes: 80,
} as const

export const InitIn = { major: 0, minor: 4, maxReadahead: 8, flags: 12, flags2: 16 } as const
export const InitOut = {
  major: 0,
  minor: 4,
  maxReadahead: 8,
  flags: 12,
  maxBackground: 16,
  congestionThreshold: 18,
  maxWrite: 20,
  timeGranularity: 24,
  maxPages: 28,
  flags2: 32,
  bytes: 64,
} as const

export const ForgetIn = { lookups: 0 } as const
export const BatchForgetIn = { count: 0, bytes: 8 } as const
export const ForgetOne = { nodeId: 0, lookups: 8, bytes: 16 } as const
export const InterruptIn = { unique: 0 } as const
export const SetattrIn = {
  valid: 0,
  size: 16,
  atime: 32,
  mtime: 40,
  atimeNsec: 56,
  mtimeNsec: 60,
  mode: 68,
  uid: 76,
  gid: 80,
} as const
export const MknodIn = { mode: 0, rdev: 4, umask: 8, bytes: 16 } as const
export const MkdirIn = { mode: 0, umask: 4, bytes: 8 } as const
export const CreateIn = { flags: 0, mode: 4, umask: 8, bytes: 16 } as const
export const RenameIn = { newParent: 0, bytes: 8 } as const
export const Rename2In = { newParent: 0, flags: 8, bytes: 16 } as const
export const LinkIn = { nodeId: 0, bytes: 8 } as const
export const OpenIn = { flags: 0 } as const
/** `fuse_read_in` and `fuse_write_in`. */
export const IoIn = { offset: 8, size: 16, flags: 20, bytes: 40 } as const
export const LseekIn = { offset: 8, whence: 16 } as const
export const FallocateIn = { offset: 8, length: 16, mode: 24 } as const
export const CopyIn = { fromOffset: 8, toNodeId: 16, toOffset: 32, length: 40 } as const
export const SetxattrIn = { size: 0, flags: 4, extFlags: 8, shortBytes: 8, bytes: 16 } as const
export const GetxattrIn = { size: 0, bytes: 8 } as const

export const InvalidateInodeOut = { nodeId: 0, offset: 8, bytes: 24 } as const
export const InvalidateEntryOut = { parent: 0, nameLength: 8, bytes: 16 } as const
export const PruneOut = { count: 0, bytes: 16 } as const
export const NODE_ID_BYTES = 8

/** The kernel's 32-bit device number: 12 bits of major, between the low 8 and high 12 bits of minor. */
export const encodeDevice = (major: number, minor: number): number =>
  ((minor & 0xff) | ((major & 0xfff) << 8) | ((minor & 0xfff00) << 12)) >>> 0

export const decodeDevice = (device: number): { major: number; minor: number } => ({
  major: (device >>> 8) & 0xfff,
  minor: (device & 0xff) | ((device >>> 12) & 0xfff00),
})
