// Checks that need only an empty directory. They run on a local disk too, which proves them.
// Each is a bash script and what it must print. `needs` names abilities from support/drivers.ts.

const python = (code) => `python3 - <<'PY'\nimport ctypes, errno, fcntl, mmap, os, socket\n${ATTEMPT}${code}\nPY\n`
const ATTEMPT = `
def attempt(call, *args):
    try: call(*args); return 'ok'
    except OSError as error: return errno.errorcode[error.errno]
def renameat2(old, new, flags):
    if ctypes.CDLL(None, use_errno=True).renameat2(-100, old, -100, new, flags): raise OSError(ctypes.get_errno(), '')
`
const AS_USER = 'setpriv --reuid 1234 --regid 1234 --clear-groups'
const AS_MEMBER = 'setpriv --reuid 1234 --regid 1234 --groups 77'

export const POSIX_CHECKS = [
  {
    name: 'a renamed file keeps its inode number and has one link',
    script: 'echo x >a; before=$(stat -c %i a); mv a b; [ $(stat -c %i b) = $before ]; stat -c %h b',
    prints: '1',
  },
  {
    name: 'a directory does not replace one that is not empty',
    script: 'mkdir a b; echo kept >b/f; mv -T a b 2>&1 | grep -o "not empty" || true; cat b/f; ls',
    prints: 'not empty\nkept\na\nb',
  },
  {
    name: 'a descriptor follows its file through a rename',
    script: 'exec 3>tmp; echo one >&3; mv tmp doc; echo two >&3; exec 3>&-; cat doc',
    prints: 'one\ntwo',
  },
  {
    name: 'an unlinked file can be written and read while it is open',
    script: python(`
fd = os.open('f', os.O_RDWR | os.O_CREAT); os.write(fd, b'one'); os.unlink('f'); os.write(fd, b'two')
print(os.pread(fd, 9, 0), os.fstat(fd).st_nlink, os.listdir('.'))`),
    prints: "b'onetwo' 0 []",
  },
  {
    name: 'a replaced file stays readable through its descriptor',
    script: 'echo old >f; exec 3<f; echo new >g; mv g f; cat - f <&3',
    prints: 'old\nnew',
  },
  {
    name: 'two appenders lose no line, and tail -f sees them all',
    script: `: >log; timeout 60 tail -n +1 -s 0.05 -f log | head -n 400 >seen &
      exec 3>>log 4>>log; seq 200 | while read i; do echo a$i >&3; done & a=$!
      seq 200 | while read i; do echo b$i >&4; done; wait $a
      until [ $(wc -l <seen) = 400 ]; do sleep 0.05; done; sort -u log | wc -l; cmp log seen; echo >>log`,
    prints: '400',
  },
  {
    name: 'chmod and touch on a file with unsaved writes keep all three',
    script: `exec 3>f; echo data >&3; chmod 640 f; touch -d @5000 f; exec 3>&-; cp -p f g; cat f g; stat -c '%a %Y' f g`,
    prints: 'data\ndata\n640 5000\n640 5000',
  },
  {
    name: 'setting atime leaves the nanoseconds of mtime',
    script: 'touch f; touch -m -d @2000.123456789 f; touch -a -d @1000 f; stat -c "%.9Y %X" f',
    prints: '2000.123456789 1000',
  },
  {
    name: 'times before 1970 and after 2038 are kept',
    script: 'touch -d @-315619200 a; touch -d @4102444800 b; stat -c %Y a b',
    prints: '-315619200\n4102444800',
  },
  {
    name: 'a write far past the end leaves zeros',
    script: `printf Z | dd of=f bs=1 seek=5G status=none; stat -c %s f; tail -c 3 f | od -An -tx1
      truncate -s 1T g; printf end >>g; stat -c %s g; tail -c 4 g | od -An -c`,
    prints: '5368709121\n 00 00 5a\n1099511627779\n  \\0   e   n   d',
  },
  {
    name: 'shrinking and growing again shows zeros, not the old bytes',
    script: 'printf abcdef >f; truncate -s 2 f; truncate -s 5 f; od -An -tx1 f',
    prints: '61 62 00 00 00',
  },
  {
    name: 'owners, devices and FIFOs are as set',
    script: `touch f; chown 12:34 f; mknod n c 1 3; mknod big b 259 70000; mkfifo p; stat -c '%F %u:%g %Hr,%Lr' f n big p`,
    prints:
      'regular empty file 12:34 0,0\ncharacter special file 0:0 1,3\nblock special file 0:0 259,70000\nfifo 0:0 0,0',
  },
  {
    name: 'a FIFO and a socket carry data',
    script: `mkfifo p; echo piped >p & cat p; wait\n${python(`
server = socket.socket(socket.AF_UNIX); server.bind('s'); server.listen()
client = socket.socket(socket.AF_UNIX); client.connect('s'); client.send(b'sent'); print(server.accept()[0].recv(9))`)}`,
    prints: "piped\nb'sent'",
  },
  {
    name: 'hard links are one file',
    script: `mkdir d; echo one >a; ln a d/b; ln a c; echo two >>d/b; chmod 600 c; cat a; stat -c '%h %a' a
      stat -c %i a d/b c | uniq | wc -l; rm a; stat -c %h c`,
    prints: 'one\ntwo\n3 600\n1\n2',
  },
  {
    name: 'extended attributes obey their create and replace flags',
    script: `touch f\n${python(`
put = lambda value, flag: attempt(os.setxattr, 'f', 'user.a', value, flag)
print(put(b'1', os.XATTR_REPLACE), put(b'\\0\\xff', os.XATTR_CREATE), put(b'3', os.XATTR_CREATE))
print(os.getxattr('f', 'user.a'), put(b'', os.XATTR_REPLACE), os.getxattr('f', 'user.a'), os.listxattr('f'))
print(attempt(os.removexattr, 'f', 'user.a'), attempt(os.removexattr, 'f', 'user.a'), attempt(os.getxattr, 'f', 'user.a'))`)}`,
    prints: "ENODATA ok EEXIST\nb'\\x00\\xff' ok b'' ['user.a']\nok ENODATA ENODATA",
  },
  {
    name: 'permissions are enforced',
    script: `echo secret >f; chmod 600 f; ${AS_USER} sh -c 'cat f || touch g || echo refused' 2>/dev/null`,
    prints: 'refused',
  },
  {
    name: 'a new file belongs to whoever made it',
    script: `chmod 777 .; ${AS_USER} sh -c 'touch f; mkdir d; ln -s f l'; stat -c %u:%g f d l`,
    prints: '1234:1234\n1234:1234\n1234:1234',
    needs: ['callerIdentity'],
  },
  {
    name: 'an ACL lets a user in, follows chmod, and is handed down',
    script: `echo in >f; chmod 600 f; setfacl -m u:1234:r f; ${AS_USER} cat f; stat -c %a f
      chmod g-r f; ${AS_USER} cat f 2>/dev/null || echo out
      mkdir d; setfacl -dm u:1234:rw d; (umask 077; touch d/g); getfacl -cnE d/g | grep -e 1234 -e mask`,
    prints: 'in\n640\nout\nuser:1234:rw-\nmask::rw-',
    needs: ['acls'],
  },
  {
    name: 'a setgid directory hands down its group and its bit',
    script: `mkdir d; chgrp 77 d; chmod 2775 d; touch d/f; mkdir d/e; stat -c '%g %a' d/f d/e`,
    prints: '77 644\n77 2755',
  },
  {
    name: "the sticky bit guards other people's files",
    script: `chmod 1777 .; touch f; chmod 666 f; ${AS_USER} rm -f f 2>/dev/null || ls`,
    prints: 'f',
  },
  {
    name: 'a write or a chown clears setuid, setgid and capabilities',
    script: `for f in a b c; do echo x >$f; chmod 6777 $f; done; ${AS_USER} sh -c 'echo y >>a; : >b'; chown 5 c
      stat -c %a a b c; for f in d e; do echo x >$f; setcap cap_net_raw+p $f; done; getcap d e | wc -l
      echo y >>d; chown 5 e; getcap d e | wc -l`,
    prints: '777\n777\n777\n2\n0',
  },
  {
    name: "another user's O_TRUNC clears setuid",
    script: `echo x >f; chmod 4777 f; ${AS_USER} sh -c ': >f'; stat -c '%a %s' f`,
    prints: '777 0',
  },
  {
    name: 'setting an ACL clears setgid, unless the owner is in the group',
    script: `touch a b; chown 1234:77 a b; chmod 2755 a b; ${AS_USER} setfacl -m u:5:r a; ${AS_MEMBER} setfacl -m u:5:r b
      stat -c %a a b`,
    prints: '755\n2755',
    needs: ['acls'],
  },
  {
    name: 'a change by someone outside the group clears a setgid bit that the group cannot run',
    script: `change='fallocate -l 9 a; echo x >>b; truncate -s 1 c'; touch a b c; chgrp 77 a b c; chmod 2666 a b c
      ${AS_MEMBER} sh -ec "$change"; stat -c %a a b c; ${AS_USER} sh -ec "$change"; stat -c %a a b c`,
    prints: '2666\n2666\n2666\n666\n666\n666',
    needs: ['fallocate'],
  },
  {
    name: 'holes take no blocks, and lseek finds them',
    script: python(`
fd = os.open('f', os.O_RDWR | os.O_CREAT); os.pwrite(fd, b'x' * (1 << 20), 8 << 20); os.ftruncate(fd, 20 << 20); os.fsync(fd)
print(os.fstat(fd).st_blocks >> 11, os.lseek(fd, 0, os.SEEK_DATA) >> 20, os.lseek(fd, 8 << 20, os.SEEK_HOLE) >> 20,
    attempt(os.lseek, fd, 9 << 20, os.SEEK_DATA))`),
    prints: '1 8 9 ENXIO',
    needs: ['seekHoles'],
  },
  {
    name: 'a file from O_TMPFILE has no name until it is linked',
    script: python(`
fd = os.open('.', os.O_TMPFILE | os.O_RDWR, 0o640); os.write(fd, b'data'); print(os.listdir('.'), os.fstat(fd).st_nlink)
os.link(f'/proc/self/fd/{fd}', 'f', src_dir_fd=fd); print(open('f').read(), os.stat('f').st_nlink, oct(os.stat('f').st_mode))`),
    prints: '[] 0\ndata 1 0o100640',
    needs: ['tmpfile'],
  },
  {
    name: 'rename can leave a whiteout',
    script: `echo x >a\n${python(`renameat2(b'a', b'b', 4)`)}stat -c '%F %t:%T' a; cat b`,
    prints: 'character special file 0:0\nx',
    needs: ['whiteouts'],
  },
  {
    name: 'rename can refuse to replace, and can exchange',
    script: `echo file >a; mkdir b; echo inner >b/f\n${python(`
print(attempt(renameat2, b'a', b'b', 1), attempt(renameat2, b'a', b'c', 2), attempt(renameat2, b'a', b'b', 2))`)}cat b a/f`,
    prints: 'EEXIST ENOENT ok\nfile\ninner',
    needs: ['renameFlags'],
  },
  {
    name: 'a shared mapping and a descriptor see each other',
    script: python(`
fd = os.open('f', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 3 << 20); view = mmap.mmap(fd, 0)
view[1048574:1048579] = b'split'; os.pwrite(fd, b'back', 7); print(view[7:11]); view.flush(); view.close(); os.close(fd)
print(open('f', 'rb').read()[1048573:1048580])`),
    prints: "b'back'\nb'\\x00split\\x00'",
  },
  {
    name: 'locks keep other processes out',
    script: `exec 3>f; flock 3; flock -n f true || echo held; exec 3>&-; flock -n f echo free\n${python(`
fd = os.open('f', os.O_RDWR); fcntl.lockf(fd, fcntl.LOCK_EX, 10, 0)
lock = lambda start: attempt(fcntl.lockf, fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 5, start)
os.wait() if os.fork() else print(lock(0), lock(10))`)}`,
    prints: 'held\nfree\nEAGAIN ok',
  },
  {
    name: 'fallocate grows a file and punches holes',
    script: `printf abcdef >f; fallocate -p -o 1 -l 2 f; fallocate -l 8 f; fallocate -n -l 99 f; od -An -tx1 f`,
    prints: '61 00 00 64 65 66 00 00',
    needs: ['fallocate'],
  },
  {
    name: 'a listing gives each lasting entry once while others come and go',
    script: python(`
for i in range(600): open(f'stay{i}', 'w').close(); open(f'go{i}', 'w').close()
seen = []
for i, entry in enumerate(os.scandir('.')):
    seen.append(entry.name)
    if i < 600: os.unlink(f'go{i}'); open(f'new{i}', 'w').close()
    if i == 300: os.fsync(os.open('.', os.O_RDONLY))
print(len(seen) == len(set(seen)), sum(name.startswith('stay') for name in seen))`),
    prints: 'True 600',
  },
  {
    name: 'names are bytes',
    script: python(`
names = [b'\\xff\\xfe', b'\\xfe\\xff', b'\\xef\\xbb\\xbfbom', '\\u00e9'.encode(), 'e\\u0301'.encode(), b'a\\nb', b'A', b'a']
for name in names: open(name, 'wb').write(name)
os.symlink(b'\\xff/\\x80', 'link')
print(sorted(os.listdir(b'.')) == sorted(names + [b'link']), all(open(n, 'rb').read() == n for n in names), os.readlink(b'link'))`),
    prints: "True True b'\\xff/\\x80'",
    needs: ['byteNames'],
  },
  {
    name: 'a name has at most 255 bytes',
    script: python(`print(attempt(os.mkdir, 'n' * 255), attempt(os.mkdir, 'n' * 256), attempt(os.stat, 'n' * 256))`),
    prints: 'ok ENAMETOOLONG ENAMETOOLONG',
  },
  {
    name: 'a write advances mtime, and a new entry that of its directory',
    script:
      'mkdir d; touch d/f; touch -d @1000 d d/f; echo x >>d/f; stat -c %Y d; touch d/g; find d -newermt 2020-01-01 | sort',
    prints: '1000\nd\nd/f\nd/g',
  },
]
