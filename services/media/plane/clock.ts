const PULSE_MS = 100;

/** The edge's monotonic time and timers. It also notices that the process was frozen. */
export class Clock {
  /** Alarms that are set. */
  armed = 0;
  readonly onBug: (error: unknown) => void;
  readonly #freezeMs: number;
  readonly #pulse = setInterval(() => this.now(), PULSE_MS);
  #onFreeze: (gapMs: number) => void = () => {};
  #lastMs = performance.now();

  /** `onBug` takes what an alarm throws: one conversation's fault must not end every call. */
  constructor(freezeMs: number, onBug: (error: unknown) => void) {
    this.onBug = onBug;
    this.#freezeMs = freezeMs;
  }

  /** The listener runs before the first `now()` after a freeze returns, hence before anything is sent. */
  onFreeze(listener: (gapMs: number) => void): void {
    this.#onFreeze = listener;
  }

  now(): number {
    const nowMs = performance.now();
    const gapMs = nowMs - this.#lastMs;
    this.#lastMs = nowMs;
    if (gapMs > this.#freezeMs) this.#onFreeze(gapMs);
    return nowMs;
  }

  close(): void {
    clearInterval(this.#pulse);
  }
}

/** One timer that rings at the earliest time asked for since it last rang. */
export class Alarm {
  readonly #clock: Clock;
  readonly #ring: (nowMs: number) => void;
  #timer: NodeJS.Timeout | undefined;
  #atMs = Infinity;

  constructor(clock: Clock, ring: (nowMs: number) => void) {
    this.#clock = clock;
    this.#ring = ring;
  }

  /** It can ring a fraction of a millisecond early, so its owner checks what is due and sets it again. */
  ringBy(atMs: number): void {
    if (atMs >= this.#atMs) return;
    this.clear();
    this.#atMs = atMs;
    this.#clock.armed++;
    this.#timer = setTimeout(
      this.#fire,
      Math.min(Math.max(1, Math.ceil(atMs - performance.now())), 2 ** 31 - 1),
    );
  }

  clear(): void {
    if (!this.#timer) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#atMs = Infinity;
    this.#clock.armed--;
  }

  readonly #fire = (): void => {
    this.clear();
    try {
      this.#ring(this.#clock.now());
    } catch (error) {
      this.#clock.onBug(error);
    }
  };
}
