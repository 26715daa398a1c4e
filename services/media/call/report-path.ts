import { REPORT_PATH_ALIVE } from "../../../lib/api/topics.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import type { Settings } from "../settings.js";

const CHECK_MS = 100;

/** One way that reports reach the edge. It is trusted again only after it has worked for a while. */
class Trust {
  inDoubt: boolean;
  #upSinceMs = -Infinity;

  constructor(inDoubt: boolean) {
    this.inDoubt = inDoubt;
  }

  /** Returns whether the verdict changed. */
  update(lastHeardMs: number, nowMs: number, patienceMs: number): boolean {
    const before = this.inDoubt;
    const silent = nowMs - lastHeardMs > patienceMs;
    if (silent && lastHeardMs > -Infinity) this.#upSinceMs = nowMs;
    this.inDoubt = silent || nowMs - this.#upSinceMs < patienceMs;
    return this.inDoubt !== before;
  }
}

/**
 * Knows whether a `not-listening` could reach this edge. While it could not, listeners get unicast too,
 * so that no handset is stranded; afterwards, failed reports have as long again to be repeated.
 */
export class ReportPath {
  readonly #bus = new Trust(false);
  readonly #sip = new Trust(true);
  #onChange: () => void = () => {};

  constructor(context: Pick<ServiceContext<Settings>, "bus" | "every" | "settings" | "instanceId">) {
    const { bus, settings, instanceId } = context;
    // Our own echo shows a frozen NATS as soon as a dead one, which the connection's state does not.
    const echo = { name: `edge-echo-${instanceId}`, codec: REPORT_PATH_ALIVE.codec };
    let echoMs = performance.now();
    let beaconMs = -Infinity;
    let ticks = 0;
    const check = (): void => {
      const nowMs = performance.now();
      const busChanged = this.#bus.update(echoMs, nowMs, settings.doubtAfter);
      if (this.#sip.update(beaconMs, nowMs, settings.doubtAfter) || busChanged) this.#onChange();
    };
    bus.subscribe(echo, () => void (echoMs = performance.now()));
    bus.subscribe(REPORT_PATH_ALIVE, () => {
      beaconMs = performance.now();
      check();
    });
    context.every("watch the report path", CHECK_MS, () => {
      if (ticks++ % 2 === 0) bus.publish(echo, {});
      check();
    });
  }

  onChange(listener: () => void): void {
    this.#onChange = listener;
  }

  inDoubt(overSip: boolean): boolean {
    return this.#bus.inDoubt || (overSip && this.#sip.inDoubt);
  }
}
