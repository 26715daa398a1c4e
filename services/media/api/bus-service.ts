import { EdgeBusServiceService } from "../../../lib/api/generated/mcxcast/bus/v1/edge.js";
import { MediaBusServiceService } from "../../../lib/api/generated/mcxcast/bus/v1/media.js";
import type { Bus } from "../../../lib/platform/bus/bus.js";
import { required } from "../../../lib/platform/grpc/names.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Succession } from "../cluster/succession.js";
import { type ApiWiring, readSessions } from "./session-service.js";
import { applyConfirmedKeys, applyUserReport } from "./users.js";

/** Within the caller's own deadline. */
const FAN_OUT_TIMEOUT_MS = 700;

/** Serves other edges, and `notification`, whose requests go to every edge that may hold the user. */
export function serveBus(bus: Bus, { edge, calls, peers, router }: ApiWiring, succession: Succession): void {
  function checkRestored(): void {
    if (edge.membership.superseded)
      throw new MbmsError("EDGE_UNAVAILABLE", `${edge.name} runs in another process`);
    if (!succession.restored)
      throw new MbmsError("EDGE_UNAVAILABLE", `${edge.name} is still restoring its sessions`);
  }

  async function everywhere<T>(
    here: () => T,
    there: (options: { instance: string; timeoutMs: number }) => Promise<T>,
  ) {
    const local = Promise.resolve().then(checkRestored).then(here);
    const others = peers.live().map(({ id }) => there({ instance: id, timeoutMs: FAN_OUT_TIMEOUT_MS }));
    const results = await Promise.allSettled([local, ...others]);
    const errors = results.flatMap((result): unknown[] =>
      result.status === "rejected" ? [result.reason] : [],
    );
    const refusal = errors.find(
      (error) => error instanceof MbmsError && /_(REFUSED|INVALID)$/.test(error.reason),
    );
    if (refusal instanceof MbmsError) throw refusal;
    const values = results.flatMap((result) => (result.status === "fulfilled" ? [result.value] : []));
    const missing =
      errors.length > 0 &&
      new MbmsError("EDGE_UNAVAILABLE", "an edge that may hold the user did not answer", {
        cause: errors[0],
      });
    return { values, missing };
  }

  bus.serve(MediaBusServiceService, {
    async applyReport(report) {
      const { values, missing } = await everywhere(
        () => applyUserReport(calls, report),
        async (options) => (await router.edges.applyLocalReport({ report }, options)).inCall,
      );
      const found = values.includes(true);
      if (missing && (report.generalPurpose || !found)) throw missing;
      if (report.listening && report.sessionUri !== "" && !found) {
        throw new MbmsError("LISTENING_REFUSED", "the user is not in a call with that session identity");
      }
      return {};
    },
    async applyConfirmedKeys({ statuses }) {
      const { missing } = await everywhere<unknown>(
        () => applyConfirmedKeys(calls, statuses),
        (options) => router.edges.applyLocalKeys({ statuses }, options),
      );
      if (missing) throw missing;
      return {};
    },
    async sendOnBearer(content) {
      await edge.speaker.speak({ content });
      return {};
    },
  });

  bus.serve(EdgeBusServiceService, {
    forward: (request) => router.serve(request),
    readSessions: ({ ids }) => ({ sessions: readSessions(calls, ids) }),
    applyLocalReport({ report }) {
      checkRestored();
      return { inCall: applyUserReport(calls, required(report, "report")) };
    },
    applyLocalKeys({ statuses }) {
      checkRestored();
      applyConfirmedKeys(calls, statuses);
      return {};
    },
    speak(request) {
      edge.speaker.speakHere({ ...request, content: required(request.content, "content") });
      return {};
    },
    readCapture({ captureId, resource, stop }) {
      if (!stop) return edge.taps.read(captureId, resource);
      edge.taps.remove(captureId);
      return { records: [], droppedPacketCount: 0 };
    },
  });
}
