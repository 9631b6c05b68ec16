// The entry point of the thread that writes a local tree.
import { answerCalls } from './helper-thread.js'
import { TreeWriter, type WriteAnswer, type WriteRequest } from './tree-writer.js'

let writer: TreeWriter | undefined

answerCalls<WriteRequest, WriteAnswer>((request) => {
  writer ??= new TreeWriter(request.settings)
  return writer.write(request)
})
