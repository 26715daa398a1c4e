/** G.711 µ-law: 8,000 samples a second, one octet each (RFC 3551 §4.5.14). */
export const AUDIO_CLOCK_HZ = 8000;
export const AUDIO_FRAME_MS = 20;
export const AUDIO_FRAME_OCTETS = (AUDIO_CLOCK_HZ * AUDIO_FRAME_MS) / 1000;

const BIAS = 0x84;
const CLIP = 32635;
const WAVE_FORMAT_MULAW = 7;

/** One 16-bit sample as a sign, a 3-bit segment and a 4-bit step, all inverted. */
export function encodeMulaw(sample: number): number {
  const magnitude = Math.min(Math.abs(Math.round(sample)), CLIP) + BIAS;
  const segment = 24 - Math.clz32(magnitude);
  return ~((sample < 0 ? 0x80 : 0) | (segment << 4) | ((magnitude >> (segment + 3)) & 0x0f)) & 0xff;
}

/** A siren that sweeps between 500 and 1,100 Hz. Its period is no multiple of a frame, so frames differ. */
export function synthesiseSiren(durationMs: number): Buffer {
  const samples = Buffer.alloc(Math.ceil(durationMs / AUDIO_FRAME_MS) * AUDIO_FRAME_OCTETS);
  let phase = 0;
  for (let i = 0; i < samples.length; i++) {
    phase += (2 * Math.PI * (800 - 300 * Math.cos((3.7 * i) / AUDIO_CLOCK_HZ))) / AUDIO_CLOCK_HZ;
    samples[i] = encodeMulaw(6000 * Math.sin(phase) + 1500 * Math.sin(3 * phase));
  }
  return samples;
}

/** The header of a WAV file whose µ-law samples follow. */
export function encodeWavHeader(sampleCount: number): Buffer {
  const header = Buffer.alloc(46);
  header.write("RIFF", 0);
  header.writeUInt32LE(header.length - 8 + sampleCount, 4);
  header.write("WAVEfmt ", 8);
  header.writeUInt32LE(18, 16);
  header.writeUInt16LE(WAVE_FORMAT_MULAW, 20);
  header.writeUInt16LE(1, 22); // Channels.
  header.writeUInt32LE(AUDIO_CLOCK_HZ, 24);
  header.writeUInt32LE(AUDIO_CLOCK_HZ, 28); // Octets a second.
  header.writeUInt16LE(1, 32); // Octets a sample.
  header.writeUInt16LE(8, 34); // Bits a sample.
  header.write("data", 38);
  header.writeUInt32LE(sampleCount, 42);
  return header;
}
