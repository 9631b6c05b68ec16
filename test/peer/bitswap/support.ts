import { FrameReader } from '../../../src/peer/bitswap/frames.js'
import { decodeMessage } from '../../../src/peer/bitswap/message.js'

export const readBack = (wire) => decodeMessage(new FrameReader().push(wire)[0])

/** A peer that only notes what it is sent. */
export function fakePartner() {
  const messages = []
  const take = async (wire) => void messages.push(readBack(wire))
  return {
    sendWants: take,
    sendAnswers: take,
    offences: [],
    drop(_, offence) {
      this.offences.push(offence)
    },
    /** Of the messages since the last call. */
    take: (part) => messages.splice(0).flatMap((message) => message[part]),
    messages,
  }
}
