// The entry point of the thread that goes on with a scan.
import { answerCalls } from './helper-thread.js'
import { type Batch, type Scan, Scanner } from './scan.js'

/** The first request brings the scan. */
export interface ScanRequest {
  readonly scan?: Scan
  readonly slab?: undefined
}

let scanner: Scanner | undefined

answerCalls<ScanRequest, Batch>(({ scan }) => {
  scanner ??= new Scanner(scan as Scan)
  return scanner.next()
})
