/* Lattice Lotka-Volterra as a researcher would write it in an afternoon.
 *
 *   lotka_volterra_plain L BIRTH PREDATION DEATH END SEED
 *
 * Prints the shares of prey and predators over the second half, and nanoseconds per site and unit
 * of time. The busiest pair of states sets the attempts per site. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { EMPTY, PREY, PREDATOR };

static uint64_t state;

static uint32_t random_bits(void) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return state >> 32;
}

static int below(int limit) { return (uint64_t)random_bits() * limit >> 32; }

int main(int count, char **words) {
    if (count != 7) return 2;
    int side = atoi(words[1]), end = atoi(words[5]);
    double birth = atof(words[2]), predation = atof(words[3]), death = atof(words[4]);
    double fastest = birth > predation + death ? birth : predation + death;
    state = atoi(words[6]);

    uint8_t(*grid)[side] = malloc((size_t)side * side);
    for (int y = 0; y < side; y++)
        for (int x = 0; x < side; x++) grid[y][x] = below(3);

    static const int dx[] = {1, -1, 0, 0}, dy[] = {0, 0, 1, -1};
    double sites = (double)side * side, seen[3] = {0};
    clock_t spent = 0;
    for (int t = 0; t < end; t++) {
        spent -= clock();
        for (long left = fastest * sites + 0.5; left; left--) {
            int x = below(side), y = below(side), direction = below(4);
            int nx = x + dx[direction], ny = y + dy[direction];
            nx += side * ((nx < 0) - (nx == side));
            ny += side * ((ny < 0) - (ny == side));
            double u = random_bits() * 0x1p-32 * fastest;
            if (grid[y][x] == PREY) {
                if (grid[ny][nx] == EMPTY && u < birth) grid[ny][nx] = PREY;
            } else if (grid[y][x] == PREDATOR) {
                if (u < death) grid[y][x] = EMPTY;
                else if (grid[ny][nx] == PREY && u < death + predation) grid[ny][nx] = PREDATOR;
            }
        }
        spent += clock();
        for (int y = 0; y < side && t >= end / 2; y++)
            for (int x = 0; x < side; x++) seen[grid[y][x]] += 1 / sites / (end - end / 2);
    }
    printf("%f %f %f\n", seen[PREY], seen[PREDATOR], 1e9 * spent / CLOCKS_PER_SEC / sites / end);
}
