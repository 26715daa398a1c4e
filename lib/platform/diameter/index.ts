export { DiameterClient, type DiameterClientOptions, type DiameterTls, type PeerStatus } from "./client.js";
export { DiameterConnection, type DiameterNode } from "./connection.js";
export { nextSessionId } from "./identifiers.js";
