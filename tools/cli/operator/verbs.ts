/**
 * One RPC as a command. Its flags and their help come from the request's fields and comments in the protos,
 * so a new field needs no change here.
 */
export interface Verb {
  readonly command: string;
  readonly summary: string;
  /** Such as `BearerService/GetBearer`. */
  readonly rpc: string;
  /** The request field that the arguments fill, and its form: `{}` marks an argument, `{?}` an optional one. */
  readonly argument?: readonly [field: string, pattern: string];
  /** A field that a last argument fills. */
  readonly choice?: string;
  /** Request fields whose own fields become flags without a prefix. `--file` fills the first. */
  readonly bodies?: readonly string[];
  /** A table other than the resource's usual one. */
  readonly view?: "explanation";
  readonly example?: string;
}

export interface VerbGroup {
  readonly command: string;
  readonly summary: string;
  /** A verb named `list` runs when none is given. */
  readonly verbs: readonly Verb[];
  readonly groups?: readonly VerbGroup[];
}

const BEARER = "bearers/{bearer}";
const SESSION = "sessions/{session}";
const MEMBER = `${SESSION}/members/{member}`;
const EDGE = "edges/{edge}";
const KEY = "keys/{key}";
const USER = "users/{user}";
const SUBSCRIPTION = `${USER}/subscriptions/{subscription}`;
const NEW_ID = "{id?}";

function verb(command: string, rpc: string, summary: string, rest: Partial<Verb> = {}): Verb {
  return { command, rpc, summary, ...rest };
}

const named = (pattern: string) => ({ argument: ["name", pattern] }) as const;
const under = (pattern: string) => ({ argument: ["parent", pattern] }) as const;
const creating = (body: string) => ({ argument: [`${body}_id`, NEW_ID], bodies: [body] }) as const;
const updating = (body: string, pattern: string) =>
  ({ argument: [`${body}.name`, pattern], bodies: [body] }) as const;

const bearers: VerbGroup = {
  command: "bearers",
  summary: "MBMS bearers and their capacity",
  verbs: [
    verb("list", "BearerService/ListBearers", "list bearers with their occupancy"),
    verb("get", "BearerService/GetBearer", "show one bearer", named(BEARER)),
    verb("create", "BearerService/CreateBearer", "create a bearer, through MB2-C or by hand", {
      ...creating("bearer"),
      example: "north --mb2c --service-areas 1,2 --bitrate-bps 4M",
    }),
    verb("update", "BearerService/UpdateBearer", "change a bearer", {
      ...updating("bearer", BEARER),
      example: "north --full-policy signalling-only --clear fec",
    }),
    verb(
      "delete",
      "BearerService/DeleteBearer",
      "delete a bearer; its calls go on by unicast",
      named(BEARER),
    ),
    verb(
      "reservations",
      "BearerService/ListReservations",
      "list who holds or waits for its capacity",
      under(BEARER),
    ),
  ],
};

const subchannels: VerbGroup = {
  command: "subchannels",
  summary: "pools of multicast addresses and ports, and their leases",
  verbs: [
    verb("list", "SubchannelService/ListLeases", "list the subchannels in use", under("pools/{pool?}")),
    verb("get", "SubchannelService/GetLease", "show one lease", named("pools/{pool}/leases/{lease}")),
    verb("pools", "SubchannelService/ListPools", "list the pools, one for each bearer"),
    verb("pool", "SubchannelService/GetPool", "show one pool", named("pools/{pool}")),
  ],
};

const members: VerbGroup = {
  command: "members",
  summary: "a session's members and their legs",
  verbs: [
    verb("list", "SessionService/ListMembers", "list a session's members", under(SESSION)),
    verb("get", "SessionService/GetMember", "show one member", named(MEMBER)),
    verb("create", "SessionService/CreateMember", "add a member, and show the addresses of its legs", {
      ...under(SESSION),
      bodies: ["member"],
      example:
        "fire-1 --member-id alice --user sip:alice@example.org --client-leg-video-remote 127.0.0.1:5004",
    }),
    verb("update", "SessionService/UpdateMember", "change a member", updating("member", MEMBER)),
    verb("delete", "SessionService/DeleteMember", "remove a member", named(MEMBER)),
  ],
};

const sessions: VerbGroup = {
  command: "sessions",
  summary: "calls, their members, and why each is on its path",
  groups: [members],
  verbs: [
    verb("list", "SessionService/ListSessions", "list sessions"),
    verb("get", "SessionService/GetSession", "show one session", named(SESSION)),
    verb("explain", "SessionService/ListMembers", "say why each member is on unicast or broadcast", {
      ...under(SESSION),
      view: "explanation",
    }),
    verb("create", "SessionService/CreateSession", "create a session", {
      ...creating("session"),
      example: "fire-1 --group sip:fire-1@example.org --bitrate-bps 800k",
    }),
    verb("update", "SessionService/UpdateSession", "change a session", {
      ...updating("session", SESSION),
      example: "fire-1 --urgency emergency",
    }),
    verb("delete", "SessionService/DeleteSession", "release a call", named(SESSION)),
    verb("move", "SessionService/MoveConversation", "move a conversation to unicast or onto a bearer", {
      ...named(SESSION),
      choice: "placement",
      example: "fire-1 unicast",
    }),
    verb("report", "SessionService/ReportListening", "apply a member's listening status", {
      ...named(MEMBER),
      example: "fire-1 alice --bearer north --scope general-purpose --listening",
    }),
  ],
};

const edges: VerbGroup = {
  command: "edges",
  summary: "the replicas of media",
  verbs: [
    verb("list", "EdgeService/ListEdges", "list edges"),
    verb("get", "EdgeService/GetEdge", "show one edge", named(EDGE)),
    verb(
      "drain",
      "EdgeService/DrainEdge",
      "stop new sessions on an edge, and move the rest away",
      named(EDGE),
    ),
    verb("resume", "EdgeService/ResumeEdge", "let a draining edge take sessions again", named(EDGE)),
  ],
};

const keys: VerbGroup = {
  command: "keys",
  summary: "keys that protect control, and KMS material",
  verbs: [
    verb("list", "KeyService/ListKeys", "list keys, without their secrets"),
    verb("get", "KeyService/GetKey", "show one key, without its secrets", named(KEY)),
    verb("import", "KeyService/ImportKey", "store a key that was made elsewhere", {
      ...creating("key"),
      bodies: ["key", "value"],
      example: "csk-alice --key-id 2a0b1c2d --key-file - --rand-file rand.hex < key.hex",
    }),
    verb("generate", "KeyService/GenerateKey", "make an MSCCK or a MuSiK", {
      ...creating("key"),
      example: "--purpose musik --group sip:fire-1@example.org",
    }),
    verb("rotate", "KeyService/RotateKey", "give a key a new version", { ...named(KEY), bodies: ["value"] }),
    verb("revoke", "KeyService/RevokeKey", "stop all use of a key, or of one version", named(KEY)),
    verb("delete", "KeyService/DeleteKey", "revoke a key and free its name", named(KEY)),
    verb("import-kms", "KeyService/ImportKmsMaterial", "store what the KMS issued to this server", {
      bodies: ["material"],
      example: "--file kms.yaml",
    }),
    verb("kms", "KeyService/GetKmsMaterial", "show the KMS material, without its secrets"),
    verb("rewrap", "KeyService/RewrapKeys", "encrypt all stored keys under the current key-encryption key"),
  ],
};

const users: VerbGroup = {
  command: "users",
  summary: "the users that are served over SIP",
  verbs: [
    verb("list", "NotificationService/ListUsers", "list users"),
    verb("get", "NotificationService/GetUser", "show one user", named(USER)),
    verb("create", "NotificationService/CreateUser", "start to serve a user", {
      ...creating("user"),
      example: "alice --uri sip:alice@example.org --service-areas 1",
    }),
    verb("update", "NotificationService/UpdateUser", "change a user", updating("user", USER)),
    verb("delete", "NotificationService/DeleteUser", "stop serving a user", named(USER)),
    verb(
      "reannounce",
      "NotificationService/ReannounceUser",
      "send a user their announcements again",
      named(USER),
    ),
  ],
};

const subscriptions: VerbGroup = {
  command: "subscriptions",
  summary: "users' subscriptions to group dynamic data",
  verbs: [
    verb("list", "NotificationService/ListSubscriptions", "list subscriptions", under("users/{user?}")),
    verb("get", "NotificationService/GetSubscription", "show one subscription", named(SUBSCRIPTION)),
    verb("create", "NotificationService/CreateSubscription", "register a subscription", {
      ...under(USER),
      bodies: ["subscription"],
      example: "alice --group sip:fire-1@example.org --dialog-call-id 7f3a --dialog-subscriber-tag a1",
    }),
    verb("delete", "NotificationService/DeleteSubscription", "forget a subscription", named(SUBSCRIPTION)),
  ],
};

const announcements: VerbGroup = {
  command: "announcements",
  summary: "who has been told of which bearer",
  verbs: [
    verb("list", "NotificationService/ListAnnouncements", "list announcements", under("bearers/{bearer?}")),
  ],
};

const replicas: VerbGroup = {
  command: "replicas",
  summary: "the running processes of every service",
  verbs: [verb("list", "ClusterService/ListReplicas", "list replicas with their addresses")],
};

export const VERB_GROUPS = [
  bearers,
  subchannels,
  sessions,
  edges,
  keys,
  users,
  subscriptions,
  announcements,
  replicas,
];
