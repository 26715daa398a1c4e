import { type WatchEventsRequest, WatchEventsResponse } from "../../../lib/api/generated/mcxcast/v1/event.js";
import { backoffMs, pause } from "../../../lib/platform/backoff.js";
import { MbmsError, reasonKind } from "../../../lib/protocol/errors.js";
import { formatJson, note, print, safeText } from "../output.js";
import type { Connection } from "./connection.js";
import { methodOf } from "./descriptors.js";
import { responseJson } from "./response.js";
import { API } from "./services.js";

const RETRY = { initialMs: 200, maxMs: 3000 };

/** Streams events, and after a break resumes where it was, at any replica. Failing to start is an error. */
export async function* followEvents(
  connection: Connection,
  request: WatchEventsRequest,
  signal: AbortSignal,
  onBreak: (error: MbmsError) => void,
): AsyncGenerator<WatchEventsResponse> {
  let resumed: WatchEventsRequest | undefined;
  for (let attempt = 0; !signal.aborted; attempt++) {
    try {
      // Learnt while the stream's own replica can still tell, they are where it goes next.
      await connection.listReplicas();
      for await (const response of connection
        .client(API.EventService)
        .watchEvents(resumed ?? request, { signal })) {
        resumed = { ...request, recentCount: 0, resumeToken: response.resumeToken };
        attempt = 0;
        yield response;
      }
    } catch (error) {
      if (!resumed || !(error instanceof MbmsError)) throw error;
      if (!["UNAVAILABLE", "TIMEOUT", "FAILED"].includes(reasonKind(error.reason) ?? "")) throw error;
      if (attempt === 0) onBreak(error);
    }
    await pause(backoffMs(attempt, RETRY), signal);
  }
}

export async function showEvents(
  connection: Connection,
  request: WatchEventsRequest,
  { json, count }: { readonly json: boolean; readonly count: number },
  signal: AbortSignal,
): Promise<void> {
  const { output } = methodOf("EventService/WatchEvents");
  const onBreak = ({ message }: MbmsError): void => note(safeText(`Reconnecting: ${message}`));
  let shown = 0;
  for await (const response of followEvents(connection, request, signal, onBreak)) {
    const { event, gap } = response;
    if (gap) note("Some events were lost here; read the state again.");
    if (json && (event || gap))
      print(formatJson(responseJson(output, WatchEventsResponse.encode(response).finish()), 0));
    else if (event) print(safeText(`${event.eventTime?.toISOString()}  ${event.resource}  ${event.summary}`));
    if (event) shown++;
    if (shown >= count) return;
  }
}
