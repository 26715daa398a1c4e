import type { Event, WatchEventsRequest, WatchEventsResponse } from "../../api/generated/mcxcast/v1/event.js";
import { MbmsError } from "../../protocol/errors.js";
import { pause } from "../backoff.js";
import type { Bus } from "./bus.js";
import { EVENT_FORMAT, EVENTS_APPENDED, EventStream, type StreamExtent } from "./event-stream.js";

const BATCH = 32;
const POLL_MS = 1000;
const RETRY_MS = 200;
/** A watch rides out a shorter break. After that its client does better to resume at another replica. */
const MAX_BREAK_MS = 10_000;

/** The last entry that a watcher has been through. */
interface Position {
  readonly id: string;
  readonly sequence: number;
}

/** The responses of EventService.WatchEvents, until `signal` aborts. */
export async function* watchEvents(
  bus: Bus,
  request: WatchEventsRequest,
  signal: AbortSignal,
): AsyncGenerator<WatchEventsResponse> {
  const resumed = request.resumeToken ? parseToken(request.resumeToken) : undefined;
  const stream = new EventStream(bus);
  let wake = new AbortController();
  const awaken = () => wake.abort();
  const unsubscribe = bus.subscribe(EVENTS_APPENDED, awaken);
  signal.addEventListener("abort", awaken);
  try {
    const extent = await stream.extent();
    const asked = resumed ?? {
      id: extent.id,
      sequence: Math.max(extent.first - 1, extent.last - request.recentCount),
    };
    let position = reachable(asked, extent);
    yield { event: undefined, resumeToken: formatToken(position), gap: position !== asked };

    for (let lastReadMs = performance.now(); !signal.aborted; ) {
      wake = new AbortController();
      const step = await readAfter(stream, position).catch((error: unknown) => {
        if (performance.now() - lastReadMs > MAX_BREAK_MS) throw error;
      });
      if (!step) {
        await pause(RETRY_MS, signal);
        continue;
      }
      position = step.position;
      const wanted = step.responses.filter(({ event }) => !event || isAbout(event, request.resource));
      yield* wanted;
      // A watcher of a quiet resource needs fresh tokens too, or its last one would age into a false gap.
      if (
        step.responses.length > 0 &&
        wanted.length === 0 &&
        crossesThousand(position, step.responses.length)
      ) {
        yield { event: undefined, resumeToken: formatToken(position), gap: false };
      }
      lastReadMs = performance.now();
      if (step.responses.length < BATCH) await pause(POLL_MS, wake.signal);
    }
  } finally {
    signal.removeEventListener("abort", awaken);
    unsubscribe();
  }
}

async function readAfter(
  stream: EventStream,
  from: Position,
): Promise<{ position: Position; responses: WatchEventsResponse[] }> {
  const extent = await stream.extent();
  const start = reachable(from, extent);
  const length = Math.min(BATCH, extent.last - start.sequence);
  const positions = Array.from({ length }, (_, index) => ({
    id: start.id,
    sequence: start.sequence + 1 + index,
  }));
  const responses = await Promise.all(
    positions.map(async (position): Promise<WatchEventsResponse> => {
      const event = decodeEntry(await stream.read(position.sequence));
      return { event, resumeToken: formatToken(position), gap: !event };
    }),
  );
  if (start !== from) responses.unshift({ event: undefined, resumeToken: formatToken(start), gap: true });
  return { position: positions.at(-1) ?? start, responses };
}

/** `position` itself if all that follows it is still there; else the place before the oldest entry. */
function reachable(position: Position, { id, first, last }: StreamExtent): Position {
  const intact = position.id === id && position.sequence >= first - 1 && position.sequence <= last;
  return intact ? position : { id, sequence: first - 1 };
}

function decodeEntry(bytes: Uint8Array | undefined): Event | undefined {
  try {
    return bytes?.length ? EVENT_FORMAT.decode(bytes) : undefined;
  } catch {
    return undefined;
  }
}

function crossesThousand({ sequence }: Position, count: number): boolean {
  return sequence % 1000 < count;
}

function isAbout({ resource }: Event, wanted: string): boolean {
  return wanted === "" || resource === wanted || resource.startsWith(`${wanted}/`);
}

function formatToken({ id, sequence }: Position): string {
  return `${id}.${sequence}`;
}

function parseToken(token: string): Position {
  const [, id, sequence] = /^([\da-f]*)\.(\d{1,15})$/.exec(token) ?? [];
  if (id === undefined)
    throw new MbmsError("RESUME_TOKEN_INVALID", "resume_token is not one that WatchEvents gave");
  return { id, sequence: Number(sequence) };
}
