import {
  type CapturePacketsRequest,
  type CapturePacketsResponse,
  type Edge,
  Edge_State,
  type EdgeServiceService,
} from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { pause } from "../../../lib/platform/backoff.js";
import type { GrpcHandlers } from "../../../lib/platform/grpc/handlers.js";
import { generateId, parseName } from "../../../lib/platform/grpc/names.js";
import { pageOf } from "../../../lib/platform/grpc/paging.js";
import { durationToMs } from "../../../lib/platform/grpc/values.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { encodePcapHeader } from "../../../lib/protocol/pcap/index.js";
import type { Peer } from "../cluster/peers.js";
import { sessionIdOf } from "./local-methods.js";
import type { ApiWiring } from "./session-service.js";

const CAPTURE = {
  defaultMs: 10_000,
  maxMs: 600_000,
  defaultBytes: 16 * 2 ** 20,
  maxBytes: 256 * 2 ** 20,
  pollMs: 50,
};

export function edgeService(wiring: ApiWiring): GrpcHandlers<typeof EdgeServiceService> {
  const { edgeId, peers, self, router } = wiring;
  const lastKnown = ({ edge, lost }: Peer): Edge => (lost ? { ...edge, state: Edge_State.LOST } : edge);

  function idOf(name: string): string {
    const { edge: id } = parseName("edges/{edge}", name);
    if (id === edgeId || peers.all().some((peer) => peer.id === id)) return id;
    throw new MbmsError("EDGE_NOT_FOUND", `there is no ${name}`);
  }

  async function read(peer: Peer): Promise<Edge> {
    if (peer.lost) return lastKnown(peer);
    return router.onEdge(peer.id, "getEdge", { name: peer.edge.name }).catch(() => lastKnown(peer));
  }

  return {
    getEdge: {
      role: "viewer",
      handle: ({ name }) => {
        const id = idOf(name);
        const peer = peers.all().find((candidate) => candidate.id === id);
        return peer ? read(peer) : self.describe();
      },
    },
    listEdges: {
      role: "viewer",
      handle: (request) => {
        const { items, nextPageToken } = pageOf(
          [self.describe(), ...peers.all().map(lastKnown)],
          request,
          ({ name }) => name,
        );
        return { edges: items, nextPageToken };
      },
    },
    drainEdge: {
      role: "operator",
      handle: (request) => router.onEdge(idOf(request.name), "drainEdge", request),
    },
    resumeEdge: {
      role: "operator",
      handle: (request) => router.onEdge(idOf(request.name), "resumeEdge", request),
    },
    capturePackets: { role: "operator", handle: (request, { signal }) => capture(wiring, request, signal) },
  };
}

/** Gathers from every edge, since a bearer's owner sends some of what belongs to another's session. */
async function* capture(
  wiring: ApiWiring,
  request: CapturePacketsRequest,
  signal: AbortSignal,
): AsyncGenerator<CapturePacketsResponse> {
  const { edge, peers, router } = wiring;
  const { resource } = request;
  const durationMs = (request.duration && durationToMs(request.duration)) || CAPTURE.defaultMs;
  let roomBytes = request.maxBytes || CAPTURE.defaultBytes;
  if (durationMs < 0 || durationMs > CAPTURE.maxMs || roomBytes > CAPTURE.maxBytes) {
    throw new MbmsError("CAPTURE_INVALID", "a capture lasts up to 10 minutes and holds up to 256 MiB");
  }
  await checkExists(wiring, resource);

  const captureId = generateId();
  const askPeers = (stop: boolean) =>
    Promise.all(
      peers
        .live()
        .map(({ id: instance }) =>
          router.edges.readCapture({ captureId, resource, stop }, { instance }).catch(() => []),
        ),
    );
  const endMs = performance.now() + durationMs;
  let droppedPacketCount = 0;
  let chunks = [encodePcapHeader()];
  roomBytes -= Buffer.concat(chunks).length;
  try {
    for (let last = false; !last && roomBytes >= 0 && !signal.aborted; chunks = []) {
      last = performance.now() >= endMs;
      for (const gathered of [edge.taps.read(captureId, resource), ...(await askPeers(false)).flat()]) {
        droppedPacketCount += gathered.droppedPacketCount;
        chunks.push(...gathered.records.filter(({ length }) => (roomBytes -= length) >= 0));
      }
      if (chunks.length > 0) yield { data: Buffer.concat(chunks), droppedPacketCount };
      if (!last) await pause(CAPTURE.pollMs, signal);
    }
  } finally {
    edge.taps.remove(captureId);
    await askPeers(true);
  }
}

async function checkExists({ edge, router }: ApiWiring, resource: string): Promise<void> {
  if (resource.startsWith("bearers/")) {
    if (!edge.bearers.get(resource)) await edge.bearers.refresh();
    if (!edge.bearers.get(resource))
      throw new MbmsError("BEARER_NOT_FOUND", `there is no ${JSON.stringify(resource.slice(0, 80))}`);
  } else if (!resource.startsWith("sessions/")) {
    throw new MbmsError("NAME_INVALID", "resource must be bearers/{bearer} or sessions/{session}");
  } else if ((await router.ownerOf(sessionIdOf(resource))) === undefined) {
    throw new MbmsError("SESSION_NOT_FOUND", `there is no ${resource}`);
  }
}
