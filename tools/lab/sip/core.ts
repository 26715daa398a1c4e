import { SipEndpoint } from "../../../lib/platform/sip/endpoint.js";
import { formatHop } from "../../../lib/platform/sip/hop.js";
import { formatSocketAddress, type SocketAddress } from "../../../lib/protocol/address.js";
import { parseUsageMessage } from "../../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { SERVICE_KINDS, type ServiceKind } from "../../../lib/protocol/service-kind.js";
import { topVia } from "../../../lib/protocol/sip/headers.js";
import type { SipRequest, SipResponse } from "../../../lib/protocol/sip/message.js";
import type { Reply } from "../../../lib/protocol/sip/response.js";
import { addressOfRecord } from "../../../lib/protocol/sip/uri.js";
import { GroupFeed, type GroupOptions } from "./group-feed.js";
import { HandsetAgent, type HandsetOptions } from "./handset-agent.js";

export interface SipCoreOptions {
  /** Default: 127.0.0.1. */
  readonly host?: string;
  /** Default: a free one. */
  readonly port?: number;
  /** Default: tcp. */
  readonly transport?: "udp" | "tcp";
}

/** A simulated SIP core, with the handsets and the controlling function that stand behind it. */
export interface SipCore {
  readonly address: SocketAddress;
  /** The value of `notification`'s setting `sip.core`. */
  readonly uri: string;
  /** The replicas of `notification`, used in turn. Until this is called, they are learnt from their requests. */
  setServers(servers: readonly SocketAddress[]): void;
  /** Sees each request that `notification` sends, before its handset does. Returns the function that stops this. */
  watch(listener: (request: SipRequest) => void): () => void;
  addHandset(options: HandsetOptions): HandsetAgent;
  addGroup(options: GroupOptions): GroupFeed;
  /** Sends a request to a replica, and to the next if that one is unreachable or answers 503. */
  send(request: SipRequest): Promise<SipResponse>;
  close(): Promise<void>;
}

export async function startSipCore(options: SipCoreOptions = {}): Promise<SipCore> {
  const { host = "127.0.0.1", port = 0, transport = "tcp" } = options;
  const handsets = new Map<string, HandsetAgent>();
  const learnt = new Map<string, SocketAddress>();
  const watchers = new Set<(request: SipRequest) => void>();
  let configured: readonly SocketAddress[] | undefined;
  let turn = 0;

  const registration = (service: ServiceKind, identity: string): string =>
    `${service} ${addressOfRecord(identity)}`;
  const observe = (request: SipRequest, source: SocketAddress): void => {
    const server = { host: source.host, port: topVia(request).port ?? source.port };
    learnt.set(formatSocketAddress(server), server);
    for (const listener of watchers) listener(request);
  };
  const unregistered: Reply = { status: 404 };
  const endpoint = await SipEndpoint.open({
    listen: { host, port },
    trusts: () => true,
    limits: { requestsPerSecond: 100_000, pendingRequests: 100_000 },
    handlers: {
      MESSAGE: (request, source) => {
        observe(request, source);
        const message = parseUsageMessage(request);
        return (
          handsets.get(registration(message.service, request.uri))?.receiveMessage(request, message) ??
          unregistered
        );
      },
      NOTIFY: (request, source) => {
        observe(request, source);
        const [handset] = SERVICE_KINDS.flatMap(
          (service) => handsets.get(registration(service, request.uri)) ?? [],
        );
        return handset?.receiveNotify(request) ?? unregistered;
      },
    },
  });

  const send = async (request: SipRequest): Promise<SipResponse> => {
    const servers = configured ?? [...learnt.values()];
    const first = turn++ % Math.max(servers.length, 1);
    let outcome: SipResponse | MbmsError = new MbmsError(
      "SIP_PEER_UNAVAILABLE",
      "no notification replica is known yet",
    );
    for (const server of [...servers.slice(first), ...servers.slice(0, first)]) {
      try {
        outcome = await endpoint.request(request, { ...server, transport });
        if (outcome.status !== 503) break;
      } catch (error) {
        if (!(error instanceof MbmsError)) throw error;
        outcome = error;
      }
    }
    if (outcome instanceof MbmsError) throw outcome;
    return outcome;
  };

  return {
    address: endpoint.address,
    uri: formatHop(endpoint.contact(transport)),
    send,
    setServers: (servers) => {
      configured = servers;
    },
    watch: (listener) => {
      watchers.add(listener);
      return () => void watchers.delete(listener);
    },
    addHandset: (handset) => {
      const key = registration(handset.service, handset.identity ?? handset.user);
      const agent: HandsetAgent = new HandsetAgent(handset, send, () => {
        if (handsets.get(key) === agent) handsets.delete(key);
      });
      handsets.set(key, agent);
      return agent;
    },
    addGroup: (group) => new GroupFeed(group, send),
    close: () => Promise.resolve(endpoint.close()),
  };
}
