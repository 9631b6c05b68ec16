/** A script that lists a tree's paths with type, mode, owner, mtime, link target and device numbers. */
export function listing(directory) {
  const facts = '%p %y %m %U:%G %T@ %l'
  return `(cd ${directory}; find . -type d -printf '${facts}\\n' -o -printf '${facts} %s %n\\n'
    find . \\( -type b -o -type c \\) -exec stat -c '%n %t,%T' {} +) | sort`
}

/** A script that prints a node's CID. */
export const cidOf = (path) => `getfattr -h --absolute-names --only-values -n ipfs.cid ${path}`
