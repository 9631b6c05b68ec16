#!/bin/bash
# Runs in the virtual machine, on this machine's files, read-only. /run/job holds what check.mjs prepared.
# Each line that begins with "@" is a result.
source /run/job/variables
export PATH=/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C HOME=/run/job TMPDIR=/run/job CIDFS_REPO=/run/job/repo NODE MAIN
cidfs() { "$NODE" "$MAIN" "$@" --offline; }
export -f cidfs
umask 022
cd /run/job || exit

echo "@kernel $(uname -r)"
"$NODE" "$MAIN" mount mnt --attribs maximal --allow-other --offline >server.log 2>&1 &
server=$!
until [[ -d mnt/mfs ]] || ! kill -0 $server; do sleep 1; done

for check in checks/*; do
  name=${check#checks/}
  mkdir "mnt/mfs/$name" || continue
  printed=$(cd "mnt/mfs/$name" && timeout 600 bash -euo pipefail "/run/job/$check" </dev/null)
  echo "@check-$name $? $(printf %s "$printed" | base64 -w0)"
done

echo "@files $(find mnt/mfs/walk -type f -size -2 | wc -l)"
# A moment for the last notices and FORGETs.
sleep 20
echo "@inodes $(awk '$1 == "fuse_inode" { print $2 }' /proc/slabinfo)"
echo "@peak $(awk '$1 == "VmHWM:" { print $2 }' /proc/$server/status)"
cidfs unmount mnt || kill $server
wait $server
echo "@status $?"
echo "@warnings $(grep -c warning server.log)"
cat server.log

mount -t tmpfs none /usr/local/sbin
ln -s "$NODE" /usr/local/sbin/node
ln -s "$MAIN" /usr/local/sbin/cidfs
mkdir auto
echo "@automount $(python3 automount.py "$CIDFS_REPO" /run/job/auto)"
