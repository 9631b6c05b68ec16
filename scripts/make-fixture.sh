#!/usr/bin/env bash
# Makes a small repo with every kind of node and a pin, less its private keys: scripts/make-fixture.sh DIRECTORY
# Needs root and a build. A fixture stands for what users have stored, so it is made once for each format version.
set -euo pipefail
main=$(realpath "$(dirname "$0")/../dist/cli/main.js")
[ ! -e "$1" ] || { echo "$1 exists, and a fixture is never made again" >&2; exit 1; }
mkdir -p "$1"
CIDFS_REPO=$(realpath "$1")
export CIDFS_REPO
cidfs() { node "$main" "$@" --offline --quiet; }
work=$(mktemp -d)
trap 'cd /; cidfs unmount; rm -rf "$work"' EXIT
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
rm -rf "$CIDFS_REPO"/{keys,mounts,leases,log,*.lock,index/lock.mdb}
