import {
  type Attributes,
  type Context,
  context,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
} from "@opentelemetry/api";
import { MbmsError } from "../protocol/errors.js";
import type { SharedSettings } from "./config/shared.js";

/** A place in a trace, from which it can be continued later. */
export type TraceParent = Context;

const tracer = trace.getTracer("mcxcast");

/** Starts exporting if an endpoint is set; the SDK is slow to load otherwise. Returns what stops it. */
export async function startTracing(
  { endpoint, sampleRatio }: SharedSettings["tracing"],
  service: { readonly name: string; readonly instanceId: string; readonly version: string },
): Promise<() => Promise<void>> {
  if (endpoint === undefined) return async () => {};
  const { NodeSDK, resources, tracing } = await import("@opentelemetry/sdk-node");
  const { OTLPTraceExporter } = await import("@opentelemetry/exporter-trace-otlp-http");
  const url = `${endpoint.replace(/(\/v1\/traces)?\/?$/, "")}/v1/traces`;
  const sdk = new NodeSDK({
    resource: resources.resourceFromAttributes({
      "service.namespace": "mcxcast",
      "service.name": `mcxcast-${service.name}`,
      "service.instance.id": service.instanceId,
      "service.version": service.version,
    }),
    sampler: new tracing.ParentBasedSampler({ root: new tracing.TraceIdRatioBasedSampler(sampleRatio) }),
    spanProcessors: [
      new tracing.BatchSpanProcessor(new OTLPTraceExporter({ url, timeoutMillis: 2000 }), {
        scheduledDelayMillis: 1000,
      }),
    ],
    metricReaders: [],
    logRecordProcessors: [],
    autoDetectResources: false,
  });
  sdk.start();
  return () => sdk.shutdown();
}

export function currentTrace(): TraceParent {
  return context.active();
}

/** Runs `run` in a span. Calls over gRPC and NATS that it makes join the same trace. */
export function inSpan<T>(
  name: string,
  attributes: Attributes,
  run: (span: Span) => Promise<T> | T,
  parent: TraceParent = currentTrace(),
): Promise<T> {
  return tracer.startActiveSpan(name, { attributes }, parent, (span) => record(span, run));
}

/** Runs `run` outside any trace, so that timers which it starts do not extend the caller's for ever. */
export function outsideTrace<T>(run: () => T): T {
  return context.with(ROOT_CONTEXT, run);
}

/**
 * The caller's side of a remote call; `run` gets the headers to send. A call outside any trace starts
 * none, or renewals and heartbeats would drown the traces that matter.
 */
export function inClientSpan<T>(
  system: "grpc" | "nats",
  path: string,
  run: (headers: Readonly<Record<string, string>>) => Promise<T>,
): Promise<T> {
  if (trace.getActiveSpan() === undefined) return run({});
  const options = { kind: SpanKind.CLIENT, attributes: { "rpc.system": system } };
  return tracer.startActiveSpan(path.slice(1), options, (span) => {
    const headers: Record<string, string> = {};
    propagation.inject(context.active(), headers);
    return record(span, () => run(headers));
  });
}

/** The server's side of a remote call. `header` reads one of the caller's headers. */
export function inServerSpan<T>(
  system: "grpc" | "nats",
  path: string,
  header: (name: string) => string | undefined,
  run: () => Promise<T>,
): Promise<T> {
  const carrier = { traceparent: header("traceparent"), tracestate: header("tracestate") };
  if (system === "nats" && !carrier.traceparent) return outsideTrace(run);
  const options = { kind: SpanKind.SERVER, attributes: { "rpc.system": system } };
  const parent = propagation.extract(ROOT_CONTEXT, carrier);
  return tracer.startActiveSpan(path.slice(1), options, parent, (span) => record(span, run));
}

async function record<T>(span: Span, run: (span: Span) => Promise<T> | T): Promise<T> {
  try {
    return await run(span);
  } catch (error) {
    const message = error instanceof MbmsError ? error.reason : "INTERNAL_FAILED";
    span.setStatus({ code: SpanStatusCode.ERROR, message });
    throw error;
  } finally {
    span.end();
  }
}
