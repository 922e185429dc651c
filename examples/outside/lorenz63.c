/* Lorenz-63 as an outside program:  lorenz63 INPUT.npy OUTPUT.npy START STOP
 *
 * The state is the last 3 doubles of the input file. The output has the same header, so no library is needed.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DIM 3

static void slope(const double *x, const double *along, double step, double *out) {
    double a = x[0] + step * along[0], b = x[1] + step * along[1], c = x[2] + step * along[2];
    out[0] = 10 * (b - a);
    out[1] = a * (28 - c) - b;
    out[2] = a * b - 8.0 / 3 * c;
}

int main(int count, char **words) {
    char bytes[1024];
    double x[DIM], zero[DIM] = {0}, k[4][DIM];
    FILE *file = count == 5 ? fopen(words[1], "rb") : NULL;
    size_t size = file ? fread(bytes, 1, sizeof bytes, file) : 0;
    if (size < sizeof x) {
        fprintf(stderr, "usage: lorenz63 INPUT.npy OUTPUT.npy START STOP\n");
        return 1;
    }
    fclose(file);
    memcpy(x, bytes + size - sizeof x, sizeof x);

    double length = atof(words[4]) - atof(words[3]);
    long steps = lround(length / 0.01);
    for (long n = 0; n < steps; n++) {
        slope(x, zero, 0, k[0]);
        slope(x, k[0], 0.005, k[1]);
        slope(x, k[1], 0.005, k[2]);
        slope(x, k[2], 0.01, k[3]);
        for (int i = 0; i < DIM; i++)
            x[i] += 0.01 / 6 * (k[0][i] + 2 * k[1][i] + 2 * k[2][i] + k[3][i]);
    }

    memcpy(bytes + size - sizeof x, x, sizeof x);
    file = fopen(words[2], "wb");
    return !file || fwrite(bytes, 1, size, file) != size || fclose(file);
}
