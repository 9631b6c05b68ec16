import { exportCar } from '../../operations/car.js'
import { defineCommand } from '../command.js'
import { exportOptions, runExport } from '../transfer.js'

export const command = defineCommand({
  options: (parser) => exportOptions(parser).example('$0 car export /mfs/site -o site.car', 'write a tree as a CARv1'),

  run: ({ path, output }, { out, session }) =>
    runExport(out, output, async (write) => exportCar(await session(), path, write)),
})
