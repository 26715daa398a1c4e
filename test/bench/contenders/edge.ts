import { type Bearer, BearerServiceService } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import {
  type Member,
  type Session,
  Session_Ingress,
  Session_Placement,
  ReportListeningRequest_Scope as Scope,
  Mapping_State,
  SessionServiceService,
} from "../../../lib/api/generated/mcxcast/v1/session.js";
import { parseSocketAddress } from "../../../lib/protocol/address.js";
import { startCluster } from "../../../tools/lab/cluster/cluster.js";
import { until } from "../../../tools/lab/until.js";
import { inParallel, pin, type Rig } from "../rig.js";
import {
  type Contender,
  hostAddress,
  MB2U_PORT,
  SOURCE_PORT,
  type Stream,
  UNICAST_PORT,
} from "../traffic.js";

/** Audio and control follow video, at each end of each leg. */
export const CONTROL_PORT_OFFSET = 4;

export interface CallOptions {
  readonly members: number;
  /** How many of them, counted from the last, listen to the bearer. */
  readonly listeners?: number;
  readonly bearer?: string;
  readonly session?: Partial<Session>;
}

export interface BenchCall {
  readonly session: Session;
  readonly members: readonly Member[];
  readonly stream: Stream;
}

export function portOf(stream: { readonly local: string } | undefined): number {
  return parseSocketAddress(stream?.local ?? "").port;
}

function legTo(host: number, firstPort: number) {
  const at = (offset: number) => ({ remote: `${hostAddress(host)}:${firstPort + offset}` });
  return { video: at(0), audio: at(2), control: at(CONTROL_PORT_OFFSET) };
}

let started = 0;

/** The real `media` process in a cluster of its own, driven only through its gRPC API. */
export async function startEdge(rig: Rig, media: Record<string, unknown> = {}) {
  // Two edges may run side by side. T300 must outlast the other contenders' turns.
  const ports = started++ % 2 === 0 ? "10000-19999" : "20000-29999";
  const cluster = await startCluster({
    services: ["bearer", "subchannel", "media"],
    replicaSettings: (service) =>
      service === "media" ? { media: { ports, timers: { mcvideo: { conversation: "1h" } }, ...media } } : {},
  });
  rig.defer(() => cluster.close());
  const pid = cluster.replica("media", 0).pid ?? 0;
  pin(pid, rig.relayCore);
  const sessions = cluster.client(SessionServiceService);
  let nextHost = 1;
  let bearerCount = 0;

  async function createBearer(fields: Partial<Bearer> = {}): Promise<string> {
    const index = bearerCount++;
    const bearer = await cluster.client(BearerServiceService).createBearer({
      bearer: {
        tmgi: `00000${index + 1}00f110`,
        serviceAreas: [1],
        bitrateBps: 4_000_000_000,
        egress: { $case: "mb2u", value: { address: `127.0.0.1:${MB2U_PORT}` } },
        // The generator tells repair packets by their port's place in a block of eight.
        subchannelRange: { firstAddress: `239.193.0.${index + 1}`, firstPort: 41_000, blockCount: 1000 },
        ...fields,
      },
    });
    return bearer.name;
  }

  function addMember(session: Session, host = nextHost++): Promise<Member> {
    const { video, audio, control } = legTo(host, SOURCE_PORT);
    return sessions.createMember({
      parent: session.name,
      member: {
        user: `sip:user-${host}@example.org`,
        clientLeg: legTo(host, UNICAST_PORT),
        controllingLeg: session.ingress === Session_Ingress.SINGLE ? { control } : { video, audio, control },
      },
    });
  }

  function report({ name }: Member, bearer: string, scope: keyof typeof Scope): Promise<Member> {
    return sessions.reportListening({ name, bearer, scope: Scope[scope], listening: true });
  }

  async function moveToBearer(
    { name }: Session,
    listeners: readonly Member[],
    bearer: string,
  ): Promise<void> {
    await sessions.moveConversation({ name, placement: Session_Placement.BROADCAST });
    let mappings: Session["mappings"] = [];
    const isMapped = async () =>
      ({ mappings } = await sessions.getSession({ name })).mappings[0]?.state === Mapping_State.MAPPED;
    await until(isMapped, () => `${name} to be mapped: ${JSON.stringify(mappings)}`);
    await inParallel(listeners.length, async (index) => {
      await report(listeners[index], bearer, "GENERAL_PURPOSE");
      await report(listeners[index], bearer, "SESSION");
    });
  }

  /** A session whose members have video, audio and control on both legs. */
  async function createCall({
    members: count,
    listeners = 0,
    bearer,
    session: fields,
  }: CallOptions): Promise<BenchCall> {
    const firstHost = nextHost;
    nextHost += count;
    const single = fields?.ingress === Session_Ingress.SINGLE;
    const session = await sessions.createSession({
      session: {
        group: `sip:group-${firstHost}@example.org`,
        bitrateBps: 2_200_000,
        bearers: bearer ? [bearer] : [],
        ...(single && { controllingLeg: { video: legTo(firstHost, SOURCE_PORT).video } }),
        ...fields,
      },
    });
    const members = await inParallel(count, (index) => addMember(session, firstHost + index));
    if (bearer && listeners > 0) await moveToBearer(session, members.slice(count - listeners), bearer);
    const copies = (single ? [session] : members).map(({ controllingLeg }, index) => ({
      host: firstHost + index,
      port: portOf(controllingLeg?.video),
    }));
    return {
      session,
      members,
      stream: { copies, firstHost, unicastHosts: count - listeners, broadcast: listeners > 0 },
    };
  }

  function createCalls(count: number, options: CallOptions): Promise<BenchCall[]> {
    return inParallel(count, () => createCall(options), 4);
  }

  function contender(name: string, calls: readonly BenchCall[]): Contender {
    return { name, pid, streams: calls.map(({ stream }) => stream) };
  }

  return { pid, cluster, sessions, createBearer, createCall, createCalls, addMember, report, contender };
}
