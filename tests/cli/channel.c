/* A tracer in a circular channel, with a source that is to be estimated.
 *
 *     channel INPUT OUTPUT START END MEMBER
 *
 * It needs no library: it changes the numbers of a classic NetCDF file where they lie. The flow's
 * gusts come from the file's `seed`, which is hidden state. A file ../../orders may hold lines
 * such as "crash 3 2", for member 3 on its way to time 2.
 */
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SITES 12

static unsigned char file[1 << 16], *at;

static uint64_t take(int bytes) {
    uint64_t number = 0;
    while (bytes--) number = number << 8 | *at++;
    return number;
}

static void put(uint64_t number, int bytes) {
    while (bytes--) *at++ = number >> 8 * bytes;
}

static int is_named(const char *wanted) {
    size_t length = take(4);
    int same = length == strlen(wanted) && !memcmp(at, wanted, length);
    at += (length + 3) / 4 * 4;
    return same;
}

static void skip_attributes(void) {
    static const int sizes[] = {0, 1, 1, 2, 4, 4, 8};
    take(4);
    for (int left = take(4); left; left--) {
        is_named("");
        int size = sizes[take(4)], count = take(4);
        at += (size * count + 3) / 4 * 4;
    }
}

/* Leaves `at` on the first number of a variable. */
static void seek(const char *name) {
    at = file + 12;
    for (int left = take(4); left; left--) is_named(""), take(4);
    skip_attributes();
    take(4);
    for (int left = take(4); left; left--) {
        int found = is_named(name), dims = take(4);
        at += 4 * dims;
        skip_attributes();
        take(8);
        size_t begin = take(4);
        if (found) {
            at = file + begin;
            return;
        }
    }
    printf("no variable %s\n", name);
    exit(2);
}

static void get(const char *name, double *values) {
    seek(name);
    for (int i = 0; i < SITES; i++) {
        uint64_t bits = take(8);
        memcpy(values + i, &bits, 8);
    }
}

static void hang(void) {
    FILE *pid = fopen("pid", "w");
    fprintf(pid, "%d\n", (int)getpid());
    fclose(pid);
    sleep(600);
}

static void obey(int member, double end) {
    FILE *orders = fopen("../../orders", "r");
    char order[16];
    int who;
    double when;
    while (orders && fscanf(orders, "%15s %d %lf", order, &who, &when) == 3) {
        if (who != member || when != end) continue;
        if (!strcmp(order, "crash")) fputs("negative depth\n", stderr), raise(SIGSEGV);
        if (!strcmp(order, "kill")) kill(getppid(), SIGKILL);
        hang();
    }
}

int main(int count, char **words) {
    double tracer[SITES], source[SITES], next[SITES];
    FILE *input = count == 6 ? fopen(words[1], "rb") : NULL;
    if (!input) return 2;
    size_t size = fread(file, 1, sizeof file, input);
    if (memcmp(file, "CDF\1", 4)) return 3;
    obey(atoi(words[5]), atof(words[4]));

    get("tracer", tracer);
    get("source", source);
    seek("seed");
    uint64_t seed = take(4);
    for (double time = atof(words[3]); time < atof(words[4]); time += 0.25) {
        seed = seed * 48271 % 2147483647;
        double flow = 0.2 + 0.02 * seed / 2147483647;
        for (int i = 0; i < SITES; i++)
            next[i] = 0.75 * tracer[i] + flow * (tracer[(i + SITES - 1) % SITES] - tracer[i]) + 0.25 * source[i];
        memcpy(tracer, next, sizeof next);
    }
    seek("seed");
    put(seed, 4);
    seek("tracer");
    for (int i = 0; i < SITES; i++) {
        uint64_t bits;
        memcpy(&bits, tracer + i, 8);
        put(bits, 8);
    }
    FILE *output = fopen(words[2], "wb");
    return !output || fwrite(file, 1, size, output) != size || fclose(output);
}
