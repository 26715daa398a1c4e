export { type SipCore, type SipCoreOptions, startSipCore } from "./core.js";
export type { GroupFeed, GroupOptions, NotifyOptions } from "./group-feed.js";
export type { HandsetAgent, HandsetOptions } from "./handset-agent.js";
