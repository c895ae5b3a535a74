/* Joins pieces of text row by row, as into the lines of a log. It is plain C, loaded with ctypes; see weave.py. */
#include <stdint.h>
#include <string.h>

/* The same text for every row, if `gap` is 0. Otherwise an entry for each row, with `gap` bytes between one and the
 * next. The first of those is `mark`, which no entry holds. */
typedef struct {
    const char *text;
    int64_t length, mark, gap;
} Piece;

/* Writes the rows one after another, and where each ends. It uses the pieces up. */
void slsdist_weave(Piece *pieces, int64_t count, int64_t rows, char *out, int64_t *ends) {
    char *at = out;
    for (int64_t row = 0; row < rows; row++) {
        for (Piece *piece = pieces; piece < pieces + count; piece++) {
            const char *mark = piece->gap ? memchr(piece->text, (int)piece->mark, piece->length) : NULL;
            const int64_t length = mark ? mark - piece->text : piece->length;
            memcpy(at, piece->text, length);
            at += length;
            if (piece->gap) {
                const int64_t used = length + piece->gap < piece->length ? length + piece->gap : piece->length;
                piece->text += used;
                piece->length -= used;
            }
        }
        ends[row] = at - out;
    }
}
