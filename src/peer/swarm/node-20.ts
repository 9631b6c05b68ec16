// What libp2p takes from Node 22. Import this before it.
const promises = Promise as { withResolvers?: () => object }

promises.withResolvers ??= () => {
  let settlers = {}
  const promise = new Promise((resolve, reject) => {
    settlers = { resolve, reject }
  })
  return { promise, ...settlers }
}

export {}
