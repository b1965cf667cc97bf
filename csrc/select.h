/* Quickselect on 64-bit keys, without unpredictable branches in the inner loop. */
#ifndef AR_SELECT_H
#define AR_SELECT_H

#include <stddef.h>
#include <stdint.h>

/* Moves keys below `pivot` to the front, and returns how many there are. */
static inline size_t ar_partition(uint64_t *keys, size_t size, uint64_t pivot)
{
    size_t front = 0;
    for (size_t i = 0; i < size; i++) {
        uint64_t key = keys[i];
        keys[i] = keys[front];
        keys[front] = key;
        front += key < pivot;
    }
    return front;
}

/* Reorders so that keys[nth] is in its sorted place, with no larger key before it. */
static inline void ar_select(uint64_t *keys, size_t size, size_t nth)
{
    while (size > 1) {
        uint64_t a = keys[size / 4], b = keys[size / 2], c = keys[size - 1 - size / 4];
        uint64_t low = a < b ? a : b, high = a < b ? b : a;
        uint64_t pivot = c < low ? low : c > high ? high : c;
        size_t front = ar_partition(keys, size, pivot);
        if (front == 0) { /* the pivot is the least key: peel off its ties */
            front = ar_partition(keys, size, pivot + 1);
            if (nth < front)
                return;
        }
        if (nth < front) {
            size = front;
        } else {
            keys += front;
            size -= front;
            nth -= front;
        }
    }
}

#endif
