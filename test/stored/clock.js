// Preloaded into the services: sets their calendar back to when a dump was made, so that its TMGIs, key
// versions and KMS period are as current in any year as they were then.
const shiftMs = Number(process.env.CLOCK_SHIFT_MS);
const RealDate = Date;
const now = () => RealDate.now() + shiftMs;

globalThis.Date = new Proxy(RealDate, {
  construct: (_, args) => new RealDate(...(args.length > 0 ? args : [now()])),
  get: (_, name) => (name === "now" ? now : RealDate[name]),
});
