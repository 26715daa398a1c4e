export { DiameterClient, type DiameterClientOptions, type PeerStatus } from "./client.js";
export { DiameterConnection, type DiameterNode } from "./connection.js";
export { nextSessionId } from "./identifiers.js";
