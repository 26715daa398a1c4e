// The package's main entry: the public API's messages and services, and a client for them.
export {
  connectGrpc,
  type GrpcCallOptions,
  type GrpcClient,
  type GrpcClientOptions,
} from "../platform/grpc/client.js";
export { durationToMs, msToDuration } from "../platform/grpc/values.js";
export { MbmsError, type Reason } from "../protocol/errors.js";
export * from "./generated/mcxcast/v1/bearer.js";
export * from "./generated/mcxcast/v1/cluster.js";
export * from "./generated/mcxcast/v1/common.js";
export * from "./generated/mcxcast/v1/edge.js";
export * from "./generated/mcxcast/v1/event.js";
export * from "./generated/mcxcast/v1/key.js";
export * from "./generated/mcxcast/v1/notification.js";
export * from "./generated/mcxcast/v1/session.js";
export * from "./generated/mcxcast/v1/subchannel.js";
// Every generated file has its own copy of these.
export {
  type DeepPartial,
  type MessageFns,
  protobufFileName,
  protobufPackage,
} from "./generated/mcxcast/v1/common.js";
