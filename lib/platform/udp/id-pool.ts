/** Small dense integers, fit to index arrays. One that is given back rests until `recycle`. */
export class IdPool {
  #next = 0;
  readonly #free: number[] = [];
  readonly #resting: number[] = [];

  take(): number {
    return this.#free.pop() ?? this.#next++;
  }

  giveBack(id: number): void {
    this.#resting.push(id);
  }

  recycle(): void {
    for (let id = this.#resting.pop(); id !== undefined; id = this.#resting.pop()) this.#free.push(id);
  }
}
