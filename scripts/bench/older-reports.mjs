// The tables of the parts that do not bring their own.
import { atMost, targets } from './report.mjs'

const DELAY_SECONDS = 0.05
const roundTrips = (time) => time / DELAY_SECONDS

export const OLDER_REPORTS = {
  image: (of) =>
    targets('Images', [
      atMost('`image import` of Debian: time ÷ `umoci unpack`', of('image', 'cidfs') / of('image', 'umoci'), 1),
    ]),
  network: (of) =>
    targets('Network', [
      atMost(
        'Gateway delayed by 50 ms, `ls -l` of 1,000 entries: round trips',
        roundTrips(of('remoteList', 'delayed')),
        30,
      ),
      atMost(
        'The same gateway, read 256 MiB: time ÷ (40 round trips + 2 × undelayed)',
        of('remoteRead', 'delayed') / (40 * DELAY_SECONDS + 2 * of('remoteRead', 'undelayed')),
        1,
      ),
    ]),
  growth: (of) =>
    targets('Growth', [
      atMost('Time per file, 100,000 ÷ 10,000, in a tree', of('tree', 100_000) / of('tree', 10_000), 1.5),
      atMost('The same, in one directory', of('directory', 100_000) / of('directory', 10_000), 1.5),
      atMost('KiB stored by one new file in a directory of 100,000', of('editBytes', 'directory') / 1024, 64),
      atMost('MiB stored by a one-byte edit of 10 GiB', of('editBytes', 'file') / 2 ** 20, 1.1),
      atMost('Resident MB, writing 10 GiB', of('memory', 'write') / 1e6, 400),
      atMost('Resident MB, reading 2 GiB', of('memory', 'read') / 1e6, 400),
      atMost('Resident MB, walking 1,000,000 files', of('memory', 'walk') / 1e6, 400),
      atMost('Seconds to mount an empty repo', of('ready', 'empty'), 0.6),
      atMost('Seconds to mount 10 GiB and 1,200,000 files', of('ready', 'large'), 0.6),
      atMost('Percent of a core when idle', of('idle', 'cpu') * 100, 1),
      atMost('Slowest `stat` in ms, writing 10 GiB', of('latency', 'write') * 1000, 50),
      atMost('Slowest `stat` in ms, untarring and committing 100,000 files', of('latency', 'commit') * 1000, 50),
      atMost('Slowest `stat` in ms, during `gc` of that repo', of('latency', 'gc') * 1000, 50),
    ]),
}
