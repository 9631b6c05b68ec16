#!/usr/bin/env bash
# Makes a small repo with every kind of node and of file in it, less its private keys: scripts/make-fixture.sh DIRECTORY
# Needs root and a build. A fixture stands for what users have stored, so it is made once for each format version.
set -euo pipefail
main=$(realpath "$(dirname "$0")/../dist/cli/main.js")
[ ! -e "$1" ] || { echo "$1 exists, and a fixture is never made again" >&2; exit 1; }
mkdir -p "$1"
CIDFS_REPO=$(realpath "$1")
export CIDFS_REPO
cidfs() { node "$main" "$@" --offline --quiet; }
work=$(mktemp -d)
trap 'cd /; umount -l "$work/mnt" 2>/dev/null; rm -rf "$work"' EXIT
cd "$work"
umask 022

# Small chunks and shards give deep files and sharded directories in little space.
cidfs config set Import.UnixFSChunker size-1024
cidfs config set Import.UnixFSFileMaxLinks 4
cidfs config set Import.UnixFSHAMTDirectorySizeThreshold 1KiB
cidfs key gen site >/dev/null
cidfs mount mnt --daemon --attribs maximal
(
  cd mnt/mfs
  mkdir -m 1777 sticky
  mkdir sharded links
  touch empty $'not-utf8-\xff'
  seq 3000 >deep
  truncate -s 1G sparse && printf end >>sparse
  echo tool >setuid && chown 12:34 setuid && chmod 4750 setuid
  echo typed >xattrs && setfattr -n user.mime_type -v text/css xattrs && setfacl -m u:1234:rw xattrs
  setcap cap_net_raw+p xattrs
  ln -s ../elsewhere symlink
  mknod char c 1 3 && mknod block b 259 70000 && mkfifo fifo
  python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind("socket")'
  echo linked >linked && ln linked sticky/twin
  for i in $(seq 40); do echo "$i" >"sharded/file-$i"; done
  # So many long names that their table moves into an entry of its own.
  echo many >links/first
  for i in $(seq 270); do ln links/first "links/$(printf '%0250d' "$i")"; done
  find . -exec touch -h -d @1700000000.123456789 {} +
  touch -d @-86400 empty
  echo published >../ipns/site/index.html
)
cidfs unmount
mkdir pinned && echo pinned >pinned/f
cidfs add pinned --attribs minimal --profile unixfs-v0-2015
cidfs gc >/dev/null

echo shared >shared
shared=$(cidfs add shared --attribs minimal)
cidfs share add "$shared"
cidfs pin rm "$shared" >/dev/null

mkdir -p image/root && echo layer >image/root/file
(
  cd image
  tar -C root --mtime=@1700000000 -cf layer.tar file
  printf '{"architecture":"amd64","os":"linux","config":{"Cmd":["/file"]},"rootfs":{"type":"layers","diff_ids":["sha256:%s"]}}' \
    "$(sha256sum <layer.tar | cut -c-64)" >config.json
  echo '[{"Config":"config.json","RepoTags":["tiny:1"],"Layers":["layer.tar"]}]' >manifest.json
  tar -cf ../image.tar manifest.json config.json layer.tar
)
cidfs image import image.tar --name tiny

# A pin that was fetched lives in a pack of the cache.
echo fetched >fetched
fetched=$(cidfs add fetched --attribs minimal --repo other)
node "$main" serve --offline --quiet --repo other --listen 127.0.0.1:0 >url &
until [ -s url ]; do sleep 0.1; done
node "$main" pin add "$fetched" --gateway "$(cat url)" --quiet
kill $! && wait $! || true

# The state so far becomes a snapshot and a version. What follows is left in the journal by a crash.
cidfs snapshot add before
server=$(cidfs mount mnt --daemon --attribs maximal --json | node -p 'JSON.parse(fs.readFileSync(0)).pid')
(
  cd mnt/mfs
  echo journalled >new && ln new sticky/new && mv fifo moved && rm socket && ln -s new pointer
  printf EDIT | dd of=deep bs=1 seek=5000 conv=notrunc status=none
  fallocate --punch-hole --offset 100 --length 2000 deep
  setfattr -n user.note -v late deep
  touch -h -d @1700000001 . new pointer sticky deep
  touch -a -d @1600000000 new
  sync .
  stat -c '%n %i %.9Z %.9W' deep new sharded/file-7
)
kill -KILL "$server"
rm -rf "$CIDFS_REPO"/{keys,peer,mounts,leases,log,reserve,work,*.lock}
