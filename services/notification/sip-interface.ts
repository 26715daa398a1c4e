import ipaddr from "ipaddr.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { SipEndpoint } from "../../lib/platform/sip/endpoint.js";
import type { RequestHandler } from "../../lib/platform/sip/server-transactions.js";
import { inSpan } from "../../lib/platform/tracing.js";
import { PIDF_TYPE } from "../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import type { Header } from "../../lib/protocol/sip/headers.js";
import { ACCEPTED_REPORT_TYPES } from "./reports/report-handler.js";
import type { Settings } from "./settings.js";

const DRAIN_MS = 3000;
const LATENCY_BUCKETS = [0.001, 0.005, 0.02, 0.1, 0.5, 2, 10];
const CAPABILITIES: Header[] = [
  ["Accept", [...ACCEPTED_REPORT_TYPES, PIDF_TYPE].join(", ")],
  ["Allow-Events", "presence"],
];

export interface SipInterface {
  readonly endpoint: SipEndpoint;
  /** Whether requests are being served. Otherwise they get 503, and the core tries another replica. */
  readonly isServing: () => boolean;
}

/** Opens the SIP sockets, with the service's trust, metrics and shutdown. */
export async function openSipInterface(
  context: ServiceContext<Settings>,
  handlers: Readonly<Record<"MESSAGE" | "NOTIFY", RequestHandler>>,
  isReady: () => boolean,
): Promise<SipInterface> {
  const { metrics, log } = context;
  const { listen, tls, tlsListen, coreTls, advertise, trustedPeers, limits, t1 } = context.settings.sip;
  const answers = metrics.counter({
    name: "sip_requests_total",
    help: "SIP requests answered.",
    labels: ["method", "status"],
  });
  const drops = metrics.counter({
    name: "sip_drops_total",
    help: "SIP input that was not handled.",
    labels: ["reason"],
  });
  const latency = metrics.histogram({
    name: "sip_request_duration_seconds",
    help: "From a request's arrival to its answer.",
    labels: ["method"],
    buckets: LATENCY_BUCKETS,
  });
  let isDraining = false;
  const isServing = (): boolean => isReady() && !isDraining;
  const serve =
    (handle: RequestHandler): RequestHandler =>
    async (request, source) => {
      if (!isServing()) throw new MbmsError("SERVICE_UNAVAILABLE", "this replica is starting or stopping");
      const { method } = request;
      const startMs = performance.now();
      try {
        return await inSpan(`SIP ${method}`, { "network.transport": source.transport }, () =>
          handle(request, source),
        );
      } catch (error) {
        log.debug({ err: error, method, peer: source.host }, "a SIP request was refused");
        throw error;
      } finally {
        latency.observe({ method }, (performance.now() - startMs) / 1000);
      }
    };

  const served = {
    MESSAGE: serve(handlers.MESSAGE),
    NOTIFY: serve(handlers.NOTIFY),
    OPTIONS: serve(() => ({ status: 200, headers: CAPABILITIES })),
  };
  const endpoint = await SipEndpoint.open({
    listen,
    tls: tls && tlsListen && { ...tls, listen: tlsListen },
    clientTls: coreTls,
    advertisedHost: advertise,
    limits,
    t1Ms: t1,
    handlers: served,
    trusts: (host) => {
      const address = ipaddr.parse(host);
      return trustedPeers.some((network) => network[0].kind() === address.kind() && address.match(network));
    },
    onAnswer: (method, status) =>
      answers.inc({ method: Object.hasOwn(served, method) ? method : "other", status: String(status) }),
    onDrop: (reason) => drops.inc({ reason }),
    onBug: (error) => log.error({ err: error }, "a SIP request could not be handled"),
  });
  context.onDrain(() => {
    isDraining = true;
    return endpoint.settled();
  }, DRAIN_MS);
  context.onStop(() => endpoint.close());
  metrics.gaugeFrom(
    { name: "sip_connections", help: "Open TCP and TLS connections." },
    () => endpoint.connectionCount,
  );
  log.info({ address: endpoint.address }, "listening for SIP");
  return { endpoint, isServing };
}
