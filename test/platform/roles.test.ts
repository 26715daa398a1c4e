import { afterAll, beforeAll, expect, test } from "vitest";
import * as api from "../../lib/api/index.js";
import { methodNameOf, serviceNameOf } from "../../lib/platform/rpc.js";
import { type Cluster, startCluster } from "../../tools/lab/cluster/cluster.js";

const ROLES = ["viewer", "call-control", "operator"];
const tokens = ROLES.map((role) => ({ name: role, role, token: `${role}-0123456789abcdef` }));

/** The policy, written apart from the handlers. An RPC that is not named and does not only read is for operators. */
const FOR_CALL_CONTROL =
  /^((Create|Update|Delete)(Session|Member|User|Subscription)|ReportListening|ReannounceUser|(Import|Rotate|Revoke|Delete)Key)$/;
function roleFor(rpc: string): string {
  if (FOR_CALL_CONTROL.test(rpc)) return "call-control";
  return /^(Get|List|Watch)/.test(rpc) ? "viewer" : "operator";
}

const RPCS = Object.entries(api)
  .filter(([name]) => name.endsWith("ServiceService"))
  .flatMap(([, definition]) =>
    Object.entries(definition).map(([key, method]) => ({ definition, key, method })),
  )
  .map((rpc) => ({ ...rpc, service: serviceNameOf(rpc.definition), name: methodNameOf(rpc.method) }));

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ settings: { grpc: { tokens } } });
});
afterAll(() => cluster.close());

test.each(RPCS)(
  "$service/$name admits the roles that it should, and nobody else",
  async ({ definition, key, name }) => {
    const outcomes = [undefined, ...tokens].map(async (holder) => {
      const client = cluster.client(definition, 0, { token: holder?.token });
      const call = client[key]({}, { timeoutMs: 20_000 });
      // An empty request that gets past the door is mostly refused as invalid, but never breaks its handler.
      const reason = await ("next" in call ? call.next().finally(() => call.return()) : call).then(
        () => "",
        (error) => error.reason,
      );
      client.close();
      return /^(CALLER_UNAUTHENTICATED|ROLE_DENIED|INTERNAL_FAILED|METHOD_UNSUPPORTED|CALL_\w+)$/.test(reason)
        ? reason
        : "admitted";
    });
    const least = ROLES.indexOf(roleFor(name));
    expect(await Promise.all(outcomes)).toEqual([
      "CALLER_UNAUTHENTICATED",
      ...ROLES.map((_, index) => (index >= least ? "admitted" : "ROLE_DENIED")),
    ]);
  },
);
