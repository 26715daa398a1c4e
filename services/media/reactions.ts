import type { ServiceContext } from "../../lib/platform/service/context.js";
import { deleteSession } from "./api/sessions.js";
import { introduceNewMembers } from "./api/users.js";
import type { Assembly } from "./assemble.js";
import { prepareRates } from "./broadcast/rates.js";
import type { Succession } from "./cluster/succession.js";
import type { Settings } from "./settings.js";

/** Connects what happens around the edge to what its calls must do about it. */
export function react(
  context: ServiceContext<Settings>,
  { edge, calls, self }: Assembly,
  succession: Succession,
): void {
  const { log, settings, bus } = context;
  const { membership, writer } = edge;

  function fence(): void {
    membership.fence();
    for (const call of calls.all()) call.conversation.end("fenced");
    for (const mapping of calls.mappings()) mapping.end("fenced");
  }

  edge.clock.onFreeze((gapMs) => {
    log.warn({ gapMs: Math.round(gapMs) }, "the edge was frozen, and stays on unicast until it is confirmed");
    fence();
    edge.keyring.discardIndexes();
    self.announce("was frozen");
  });

  membership.start({
    describe: () => self.describe(),
    yielding: () => self.yielding,
    viewed({ taken }) {
      for (const call of taken.flatMap((id) => calls.get(id) ?? [])) writer.evict(call);
      succession.review();
    },
    superseded() {
      log.error("another process has this edge's instance ID; this one gives up its sessions");
      fence();
      for (const call of [...calls.all()]) writer.evict(call);
    },
  });

  edge.bearers.onChange((_, bearer) => {
    if (bearer)
      prepareRates(bearer).catch((err: unknown) =>
        log.warn({ err, bearer: bearer.name }, "FEC cannot be planned"),
      );
    membership.beatNow();
    for (const call of calls.all()) call.conversation.replan();
  });

  edge.keyring.onChange(() => {
    // Without Maps, handsets give up the subchannel while their unicast is still spared.
    for (const mapping of calls.mappings()) {
      const { secure, name } = mapping.carrier.signalling;
      if (mapping.isMapped && secure && !edge.keyring.subchannelControlKey(name)) mapping.end("key_lost");
    }
  });

  edge.reportPath.onChange(() => {
    for (const mapping of calls.mappings())
      for (const member of mapping.listeners.members) member.refreshPath();
  });

  const introductions = context.every("introduce members", 1000, () =>
    edge.reportPath.inDoubt(true) ? undefined : introduceNewMembers(calls, bus),
  );
  calls.onNewMember = () => introductions.trigger();

  context.every("sweep sessions", 500, async () => {
    const nowMs = edge.clock.now();
    calls.sweep(nowMs);
    for (const call of [...calls.all()]) {
      if (nowMs - Math.max(call.lastPacketMs, call.lastChangeMs) < settings.sessionIdleTimeout) continue;
      await call.inTurn(() => (call.retired ? undefined : deleteSession(calls, call, { etag: "" })));
      log.warn({ session: call.name }, "an idle session was deleted");
    }
  });
}
