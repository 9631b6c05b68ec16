export { carBlocks } from '../ipld/car-reader.js'
