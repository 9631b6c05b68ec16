# Acts as systemd does for `x-systemd.automount`: mounts REPO at DIRECTORY once another process group lists it.
import ctypes, fcntl, os, struct, subprocess, sys

IOC_READY, IOC_FAIL = 0x9360, 0x9361
repo, directory = sys.argv[1:]
os.setsid()
requests, kernel = os.pipe()
options = f'fd={kernel},pgrp={os.getpgrp()},minproto=5,maxproto=5,direct'
assert ctypes.CDLL(None).mount(b'auto', directory.encode(), b'autofs', 0, options.encode()) == 0
control = os.open(directory, os.O_RDONLY)

reader = subprocess.Popen(['ls', '-d', f'{directory}/mfs'], start_new_session=True)
_version, _type, token = struct.unpack_from('iiI', os.read(requests, 4096))
status = subprocess.call(['mount', '-t', 'fuse.cidfs', '-o', 'offline', repo, directory], timeout=300)
fcntl.ioctl(control, IOC_FAIL if status else IOC_READY, token)
sys.exit(reader.wait())
