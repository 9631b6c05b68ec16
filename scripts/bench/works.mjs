// The everyday work that the part `speed` times, and its input.
import { randomInt } from 'node:crypto'
import { closeSync, openSync, readSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { GiB, MiB, RANDOM_BYTES } from './data.mjs'
import { check, sh } from './shell.mjs'

const PAGE = 4096
const GIT = 'git -c core.compression=1 -c user.name=bench -c user.email=bench@example.com -c safe.directory="*"'
const WITHOUT_CONFIG = 'export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_SYSTEM=/dev/null'
const GREP = 'cd "$1"/tree; LC_ALL=C grep -r EOVERFLOW . | wc -l'
const FIND = 'cd "$1"/tree; find . -type f -size +0 | wc -l'

/** Fills a directory with a copy of /usr/include, as a tree, a tar file and a git repository, and two random files. */
export async function makeInput(dir, tiny) {
  const script = `cd "$1"; cp -a "$2" tree; tar -cf tar tree; ${WITHOUT_CONFIG}
    ${GIT} init -q --bare git; export GIT_DIR=$1/git GIT_WORK_TREE=$1/tree
    ${GIT} add -Af; ${GIT} commit -qm tree; ${GIT} repack -qad --window=0`
  await sh(`${RANDOM_BYTES} >"$2"/big`, tiny ? 4 * MiB : GiB, dir)
  await sh(`${RANDOM_BYTES} >"$2"/small`, tiny ? MiB : 128 * MiB, dir)
  await sh(script, dir, tiny ? '/usr/include/asm-generic' : '/usr/include')
  const [files, found, matches] = await Promise.all([
    sh('find "$1"/tree -type f | wc -l', dir),
    sh(FIND, dir),
    sh(GREP, dir),
  ])
  return { dir, files: Number(files), found, matches }
}

function readPages(path, offsets) {
  const bytes = Buffer.alloc(offsets.length * PAGE)
  const fd = openSync(path, 'r')
  for (const [index, offset] of offsets.entries()) readSync(fd, bytes, index * PAGE, PAGE, offset)
  closeSync(fd)
  return bytes
}

export const LABELS = {
  untar: 'Untar, then sync',
  list: 'Cold `ls -lR`',
  readSmall: 'Cold read of every file',
  grep: 'Warm `grep -r`',
  find: 'Warm `find`',
  git: '`git clone` and `git status`',
  smallWrites: '128 MiB in writes of 1 KiB',
  write: 'Write 1 GiB, then sync',
  readRandom: '2,000 cold random reads of 4 KiB',
  readCold: 'Cold read of 1 GiB',
  readWarm: 'Warm read of 1 GiB',
  copy: '`cp` of 1 GiB from `ipfs/` to `mfs/`',
}

/**
 * In the order of LABELS, each on what the earlier ones left. `run` is timed, `times` times, and `prepare` and `verify`
 * are not. `cold` work starts with a new server and empty caches. `perFile` work has its requests counted.
 */
export function worksOn(input) {
  const [big, small, tar, tree, git] = ['big', 'small', 'tar', 'tree', 'git'].map((name) => join(input.dir, name))
  const offsets = Array.from({ length: 2000 }, () => randomInt(statSync(big).size / PAGE) * PAGE)
  const readBig = ({ dir }) => sh('dd if="$1"/big of=/dev/null bs=1M status=none', dir)
  const sameAsBig = (name) => (system) => sh('cmp "$1" "$2"', big, join(system.dir, name))
  const saving = (work) => (system) => work(system).then(system.save)
  const cached = (path) => () => sh('find "$1" -type f -exec cat {} + >/dev/null', path)
  const warm = (script, expected) => ({
    perFile: true,
    times: 3,
    prepare: ({ dir }) => sh(script, dir),
    run: ({ dir }) => sh(script, dir),
    verify: (_, count) => check(count === expected, script),
  })
  return {
    untar: {
      perFile: true,
      prepare: cached(tar),
      run: saving(({ dir }) => sh('tar -xf "$1" -C "$2"', tar, dir)),
    },
    list: {
      cold: true,
      perFile: true,
      run: ({ dir }) => sh('ls -lR "$1"/tree', dir),
      verify: (_, listing) => check(listing.match(/^-/gm).length === input.files, 'the listing'),
    },
    readSmall: {
      cold: true,
      perFile: true,
      run: ({ dir }) => sh('find "$1"/tree -type f -exec cat {} + >/dev/null', dir),
      verify: ({ dir }) => sh('diff -r --no-dereference "$1" "$2"/tree', tree, dir),
    },
    grep: warm(GREP, input.matches),
    find: warm(FIND, input.found),
    git: {
      perFile: true,
      prepare: cached(git),
      run: ({ dir }) =>
        sh(
          `${WITHOUT_CONFIG}; ${GIT} clone -q --no-hardlinks "$1" "$2"; ${GIT} -C "$2" status -s`,
          git,
          join(dir, 'clone'),
        ),
      verify: (_, changes) => check(changes === '', 'the clone'),
    },
    smallWrites: {
      prepare: cached(small),
      run: ({ dir }) => sh('dd if="$1" of="$2"/small bs=1K status=none', small, dir),
      verify: ({ dir }) => sh('cmp "$1" "$2"/small', small, dir),
    },
    write: {
      prepare: cached(big),
      run: saving(({ dir }) => sh('dd if="$1" of="$2"/big bs=1M conv=fsync status=none', big, dir)),
    },
    readRandom: {
      cold: true,
      run: ({ dir }) => readPages(join(dir, 'big'), offsets),
      verify: (_, bytes) => check(bytes.equals(readPages(big, offsets)), 'the random reads'),
    },
    readCold: { cold: true, run: readBig, verify: sameAsBig('big') },
    readWarm: { times: 3, run: readBig },
    copy: {
      applies: ({ frozen }) => frozen !== undefined,
      prepare: ({ frozen }) => frozen('big'),
      run: (system, from) => sh('cp "$1" "$2"/copy', from, system.dir).then(system.save),
      verify: sameAsBig('copy'),
    },
  }
}
