import { UserCensus } from "../../../lib/api/generated/mcxcast/store/v1/notification.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import type { LeaderLock } from "../../../lib/platform/store/leader-lock.js";
import { recordFormat } from "../../../lib/platform/store/record.js";
import { asNumber } from "../../../lib/platform/store/reply.js";
import type { Reason } from "../../../lib/protocol/errors.js";
import { Roster } from "./roster.js";

export const CENSUS_FORMAT = recordFormat("user census", 1, UserCensus);

const SYNC_MS = 200;
const SWEEP_MS = 30_000;
const CENSUS_MS = 1000;
/** Census rounds in which a replica may still turn up with the records. */
const RESTORE_ROUNDS = 4;
const PROBLEM_SHOWN_MS = 3_600_000;
const RESTORED_MARK_MS = 86_400_000;

/** Opens the roster, keeps it current, and reports records that were lost or cannot be read. */
export function openRoster(context: ServiceContext<unknown>, lock: LeaderLock): Roster {
  const { store, log, events } = context;
  const problems = new Map<Reason, { message: string; untilMs: number }>();
  const report = (reason: Reason, message: string): void => {
    problems.set(reason, { message, untilMs: Date.now() + PROBLEM_SHOWN_MS });
    events.publish({ resource: "users", summary: message, detail: { $case: "problem", value: { reason } } });
  };
  context.reportProblems(() =>
    [...problems]
      .filter(([, { untilMs }]) => untilMs > Date.now())
      .map(([reason, { message }]) => ({ reason, message })),
  );

  const restoredKey = (generation: string): string => store.key("notification", "restored", generation);
  const roster = new Roster(store, {
    unreadable: (key, error) => {
      if (problems.has("RECORD_UNSUPPORTED")) return;
      log.error({ err: error, key }, "a stored record cannot be read");
      report("RECORD_UNSUPPORTED", `the stored record ${key} cannot be read, and is left alone`);
    },
    restored: async (count, lostGeneration) => {
      await store.command(["SET", restoredKey(lostGeneration), 1, "PX", RESTORED_MARK_MS]);
      log.warn({ records: count }, "Redis lost data; the users' records were written back");
    },
  });
  const sync = context.every("read users", SYNC_MS, () => roster.table.sync());
  store.onReconnect(() => sync.trigger());
  context.readyWhen(() => (roster.table.loaded ? undefined : "the users have not been read yet"));

  // A write that raced with DeleteUser leaves a record behind. During a write-back so does any record
  // that arrives before its user, so only what two sweeps in a row find is removed.
  let suspects = new Set<string>();
  context.every("sweep records", SWEEP_MS, async () => {
    roster.table.forgetGraves();
    const departed = lock.epoch === undefined ? [] : roster.departedUserIds();
    for (const userId of departed.filter((id) => suspects.has(id))) {
      await roster.table.transact(() =>
        roster.users.has(userId)
          ? []
          : roster.keysOf(userId, "subscription", "hearing", "delivery", "claim").map((key) => ({ key })),
      );
    }
    suspects = new Set(departed);
  });

  // JetStream remembers which generation of the table had users, in case Redis and every replica forget.
  const census = context.bus.keyValue("notification");
  let recorded: string | undefined;
  let rounds = 0;
  context.every("check for lost users", CENSUS_MS, async () => {
    const { generation } = roster.table;
    const present = roster.users.size > 0 ? generation : "";
    if (lock.epoch === undefined) recorded = undefined;
    if (lock.epoch === undefined || !roster.table.loaded || present === recorded) return;
    const entry = await census.get("generation");
    const past = entry ? CENSUS_FORMAT.decode(entry.value).generation : "";
    if (
      past !== "" &&
      past !== generation &&
      asNumber(await store.command(["EXISTS", restoredKey(past)])) === 0
    ) {
      if (++rounds < RESTORE_ROUNDS) return;
      log.error("Redis lost the users, and no replica had them");
      report(
        "USERS_NOT_FOUND",
        "Redis lost the users and subscriptions, and no replica had them: call control must create them again",
      );
    }
    rounds = 0;
    if (
      await census.compareAndSet("generation", CENSUS_FORMAT.encode({ generation: present }), entry?.revision)
    )
      recorded = present;
  });
  return roster;
}
