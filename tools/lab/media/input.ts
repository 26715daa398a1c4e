import { execFile } from "node:child_process";
import { createReadStream } from "node:fs";
import { resolve } from "node:path";
import { promisify } from "node:util";
import { packagePath } from "../../../lib/platform/package-path.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import { decodeH264Stream, type H264Stream, startsAsAnnexB } from "../../../lib/protocol/h264/index.js";
import { AUDIO_CLOCK_HZ } from "./audio.js";

/** The clip that `scripts/make-clip.js` draws. */
export const DEFAULT_CLIP = packagePath("tools/lab/media/clip.h264");

/** The input is held in memory, and again as packets. */
const MAX_INPUT_OCTETS = 512 * 1024 * 1024;
const COPY_VIDEO = "-map 0:v:0 -c:v copy -f h264";
const ENCODE_VIDEO =
  "-map 0:v:0 -vf pad=ceil(iw/2)*2:ceil(ih/2)*2 -pix_fmt yuv420p -c:v libx264 -preset veryfast -g 50 -f h264";

/**
 * Reads H.264 Annex B as it is. Anything else goes through ffmpeg, which copies H.264 out of its container
 * and encodes other video.
 */
export async function readVideo(path: string, signal?: AbortSignal): Promise<H264Stream> {
  const bytes = await readAnnexB(path);
  try {
    if (bytes) return decodeH264Stream(bytes);
  } catch (error) {
    // H.265 and MPEG-2 video have start codes too.
    if (!(error instanceof MbmsError)) throw error;
  }
  try {
    return decodeH264Stream(await convert(path, COPY_VIDEO, signal));
  } catch {
    return decodeH264Stream(await convert(path, ENCODE_VIDEO, signal));
  }
}

/** A file's sound as G.711 µ-law, through ffmpeg. */
export async function readAudio(path: string, signal?: AbortSignal): Promise<Buffer> {
  return convert(path, `-map 0:a:0 -ac 1 -ar ${AUDIO_CLOCK_HZ} -f mulaw`, signal);
}

/** Reads the file only if it begins with a start code. It may be a pipe. */
async function readAnnexB(path: string): Promise<Buffer | undefined> {
  const chunks: Buffer[] = [];
  let octets = 0;
  try {
    for await (const chunk of createReadStream(path) as AsyncIterable<Buffer>) {
      if (octets === 0 && !startsAsAnnexB(chunk)) return undefined;
      chunks.push(chunk);
      octets += chunk.length;
      if (octets > MAX_INPUT_OCTETS) break;
    }
  } catch (error) {
    throw new MbmsError("INPUT_INVALID", `cannot read ${JSON.stringify(path)}: ${messageOf(error)}`);
  }
  if (octets === 0) throw new MbmsError("INPUT_INVALID", `${JSON.stringify(path)} is empty`);
  if (octets > MAX_INPUT_OCTETS) throw tooLarge(path);
  return Buffer.concat(chunks);
}

async function convert(path: string, output: string, signal: AbortSignal | undefined): Promise<Buffer> {
  // The protocol is fixed, so that neither the file's name nor a playlist in it makes ffmpeg fetch anything.
  const input = ["-protocol_whitelist", "file", "-i", `file:${resolve(path)}`];
  const args = ["-nostdin", "-v", "error", ...input, ...output.split(" "), "-"];
  const name = JSON.stringify(path);
  let converted: Buffer;
  try {
    const options = { encoding: "buffer", maxBuffer: MAX_INPUT_OCTETS, signal } as const;
    converted = (await promisify(execFile)("ffmpeg", args, options)).stdout;
  } catch (error) {
    signal?.throwIfAborted();
    const { code, stderr } = error as { code?: unknown; stderr?: Buffer };
    if (code === "ERR_CHILD_PROCESS_STDIO_MAXBUFFER") throw tooLarge(path);
    if (code === "ENOENT") {
      throw new MbmsError(
        "FFMPEG_NOT_FOUND",
        `${name} has to be converted: install ffmpeg, or leave out --input`,
      );
    }
    const complaint = stderr?.toString().trim().split("\n")[0] ?? messageOf(error);
    const cause = /matches no streams/.test(complaint) ? "it has no track of that kind" : complaint;
    const wanted = output.endsWith("h264") ? "video" : "audio";
    throw new MbmsError("INPUT_UNSUPPORTED", `ffmpeg cannot read ${wanted} from ${name}: ${cause}`);
  }
  if (converted.length === 0)
    throw new MbmsError("INPUT_UNSUPPORTED", `ffmpeg found nothing to play in ${name}`);
  return converted;
}

function tooLarge(path: string): MbmsError {
  return new MbmsError(
    "INPUT_TOO_LARGE",
    `${JSON.stringify(path)} has over 512 MiB of media: cut it shorter`,
  );
}
