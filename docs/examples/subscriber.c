/* Prints each of the filter's inliers once, in order, and fetches those that it missed.
 *
 *     cc -o subscriber subscriber.c -lzmq
 *     ./subscriber tcp://127.0.0.1:5711
 *
 * An inlier that comes out of turn is ignored. The next `health`, within a second, tells how many there are
 * and where the history is, and the rest are fetched from there.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

static char frame[1 << 16], session[64];
static long long next_seq;

/* Reads one frame as text. The fields that we need come first, so a longer one may be cut. */
static int receive(void *socket) {
    int size = zmq_recv(socket, frame, sizeof frame - 1, 0);
    frame[size < 0 ? 0 : size < (int)sizeof frame ? size : (int)sizeof frame - 1] = '\0';
    return size >= 0;
}

static int has_more(void *socket) {
    int more = 0;
    size_t size = sizeof more;
    zmq_getsockopt(socket, ZMQ_RCVMORE, &more, &size);
    return more;
}

/* Enough for the filter's compact JSON and plain beacon names. A real program would use a JSON library. */
static const char *field(const char *name) {
    char key[32];
    snprintf(key, sizeof key, "\"%s\":", name);
    const char *found = strstr(frame, key);
    return found ? found + strlen(key) : "";
}

static void use_inlier(void) {
    char beacon[257] = "";
    if (atoll(field("seq")) != next_seq) return;
    sscanf(field("beacon"), "\"%256[^\"]", beacon);
    printf("seq %lld t %.3f beacon %s range_m %.3f sigma_m %.3f\n", next_seq++, atof(field("t")), beacon,
           atof(field("range_m")), atof(field("sigma_m")));
    fflush(stdout);
}

/* Asks for the next inliers. Returns whether that got us any further. */
static int fetch(void *context, const char *endpoint) {
    long long before = next_seq;
    int timeout_ms = 1000, linger_ms = 0;
    char request[160], replier[64] = "";
    void *history = zmq_socket(context, ZMQ_REQ);
    zmq_setsockopt(history, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms);
    zmq_setsockopt(history, ZMQ_LINGER, &linger_ms, sizeof linger_ms);
    snprintf(request, sizeof request, "{\"session\":\"%s\",\"seq\":%lld}", session, next_seq);
    if (zmq_connect(history, endpoint) == 0 && zmq_send(history, "inlier", 6, ZMQ_SNDMORE) >= 0 &&
        zmq_send(history, request, strlen(request), 0) >= 0 && receive(history) && receive(history) &&
        sscanf(field("session"), "\"%63[^\"]", replier) == 1 && strcmp(replier, session) == 0) {
        long long first = atoll(field("seq"));
        if (first > next_seq) {
            fprintf(stderr, "lost %lld\n", first - next_seq);
            next_seq = first;
        }
        while (has_more(history) && receive(history)) use_inlier();
    }
    zmq_close(history);
    return next_seq > before;
}

int main(int argc, char **argv) {
    void *context = zmq_ctx_new(), *output = zmq_socket(context, ZMQ_SUB);
    if (zmq_connect(output, argc > 1 ? argv[1] : "tcp://127.0.0.1:5711") != 0) {
        fprintf(stderr, "cannot connect: %s\n", zmq_strerror(zmq_errno()));
        return 2;
    }
    zmq_setsockopt(output, ZMQ_SUBSCRIBE, "inlier", 6);
    zmq_setsockopt(output, ZMQ_SUBSCRIBE, "health", 6);
    while (receive(output)) {
        int is_inlier = strcmp(frame, "inlier") == 0;
        char sender[64], endpoint[256];
        if (!has_more(output) || !receive(output) || sscanf(field("session"), "\"%63[^\"]", sender) != 1) continue;
        if (strcmp(sender, session) != 0) { /* the filter has started afresh, and counts from 0 */
            strcpy(session, sender);
            next_seq = 0;
        }
        if (is_inlier) {
            use_inlier();
        } else if (sscanf(field("history"), "\"%255[^\"]", endpoint) == 1) {
            long long published = atoll(field("inlier")); /* in `next_seq` */
            while (next_seq < published && fetch(context, endpoint)) continue;
        }
    }
    return 1;
}
