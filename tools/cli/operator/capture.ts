import { once } from "node:events";
import { createWriteStream, existsSync } from "node:fs";
import { pipeline } from "node:stream/promises";
import type { CapturePacketsRequest } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import { formatBytes, note, safeText } from "../output.js";
import type { Connection } from "./connection.js";
import { API } from "./services.js";

/** Writes a capture to a file, or to standard output for `-`. What came before a failure or Ctrl-C is kept. */
export async function saveCapture(
  connection: Connection,
  request: CapturePacketsRequest,
  { output, force }: { readonly output: string; readonly force: boolean },
  signal: AbortSignal,
): Promise<void> {
  const toStdout = output === "-";
  if (toStdout && process.stdout.isTTY) {
    throw new MbmsError("ARGUMENT_INVALID", "a capture is binary: pipe it, or give --output FILE");
  }
  if (!toStdout && !force && existsSync(output)) {
    throw new MbmsError("FILE_EXISTS", `${output} exists; give --force to replace it`);
  }
  const responses = connection.client(API.EdgeService).capturePackets(request, { signal });
  // The file is opened only once the edge has agreed, so that a refusal replaces nothing.
  const first = await responses.next();
  if (first.done) return;
  let octets = 0;
  let dropped = 0;
  let failure: Error | undefined;
  async function* pieces(): AsyncGenerator<Buffer> {
    try {
      for (
        let next = first as IteratorResult<{ data: Buffer; droppedPacketCount: number }, void>;
        !next.done;
        next = await responses.next()
      ) {
        octets += next.value.data.length;
        dropped = next.value.droppedPacketCount;
        yield next.value.data;
      }
    } catch (error) {
      failure = error as Error;
    }
  }
  try {
    // Media and control may be in clear, so the file is its owner's alone.
    const file = toStdout ? undefined : createWriteStream(output, { mode: 0o600, flags: force ? "w" : "wx" });
    if (file) await once(file, "open");
    note(safeText(`Capturing ${request.resource}; Ctrl-C ends it early.`));
    await pipeline(pieces, file ?? process.stdout, { end: !toStdout });
  } catch (error) {
    throw new MbmsError("FILE_UNAVAILABLE", `cannot write ${output}: ${messageOf(error)}`, { cause: error });
  } finally {
    await responses.return();
  }
  note(safeText(`Wrote ${formatBytes(octets)} to ${toStdout ? "standard output" : output}.`));
  if (dropped > 0) note(`${dropped} packets are missing, because this end read too slowly.`);
  if (failure) throw failure;
}
