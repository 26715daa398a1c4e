import { MbmsError } from "../errors.js";

/** Reads the payload of a NAL unit bit by bit, leaving out emulation prevention octets (H.264 §7.4.1). */
export class BitReader {
  readonly #nal: Buffer;
  #next = 1;
  #zeros = 0;
  #octet = 0;
  #bitsLeft = 0;

  constructor(nal: Buffer) {
    this.#nal = nal;
  }

  flag(): boolean {
    if (this.#bitsLeft === 0) this.#load();
    this.#bitsLeft--;
    return ((this.#octet >> this.#bitsLeft) & 1) === 1;
  }

  bits(count: number): number {
    let value = 0;
    for (let i = 0; i < count; i++) value = value * 2 + Number(this.flag());
    return value;
  }

  /** `ue(v)`, H.264 §9.1. */
  unsigned(max = 2 ** 32 - 2): number {
    let zeros = 0;
    while (zeros <= 32 && !this.flag()) zeros++;
    const value = 2 ** zeros - 1 + this.bits(zeros);
    if (value > max) throw new MbmsError("H264_MALFORMED", `H.264 header has ${value}, want at most ${max}`);
    return value;
  }

  /** `se(v)`, H.264 §9.1.1. */
  signed(): number {
    const code = this.unsigned();
    return code % 2 === 1 ? (code + 1) / 2 : -code / 2;
  }

  #load(): void {
    if (this.#zeros >= 2 && this.#nal[this.#next] === 3) {
      this.#next++;
      this.#zeros = 0;
    }
    const octet = this.#nal[this.#next++];
    if (octet === undefined) throw new MbmsError("H264_MALFORMED", "H.264 header is cut short");
    this.#zeros = octet === 0 ? this.#zeros + 1 : 0;
    this.#octet = octet;
    this.#bitsLeft = 8;
  }
}
