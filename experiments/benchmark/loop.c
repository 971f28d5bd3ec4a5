/* A Kalman filter for sizes N and M fixed when compiling, with gaps per channel and no checks. */
#include <math.h>
#include <string.h>

#define EACH(i, n) for (int i = 0; i < n; i++)

double filter(int steps, const double A[restrict N][N], const double C[restrict M][N],
              const double Q[restrict N][N], const double R[restrict M][M], const double *x0,
              const double *P0, const double y[restrict][M], double means[restrict][N],
              double covs[restrict][N][N]) {
    double x[N], P[N][N], deviance = 0;
    memcpy(x, x0, sizeof x);
    memcpy(P, P0, sizeof P);
    EACH(k, steps) {
        /* H = C P, S = H C' + R and e = y - C x, with missing channels made inert. */
        double H[M][N] = {0}, S[M][M], e[M];
        int seen[M];
        EACH(i, M) {
            seen[i] = !isnan(y[k][i]);
            e[i] = 0;
            if (!seen[i]) continue;
            e[i] = y[k][i];
            EACH(l, N) e[i] -= C[i][l] * x[l];
            EACH(l, N) EACH(j, N) H[i][j] += C[i][l] * P[l][j];
        }
        EACH(i, M) EACH(j, M) {
            S[i][j] = R[i][j];
            EACH(l, N) S[i][j] += H[i][l] * C[j][l];
            if (!seen[i] || !seen[j]) S[i][j] = i == j;
        }
        /* Eliminate one channel after another. */
        EACH(i, M) {
            double inverse = 1 / S[i][i];
            if (seen[i]) deviance += log(2 * M_PI * S[i][i]) + e[i] * e[i] * inverse;
            EACH(j, N) x[j] += H[i][j] * e[i] * inverse;
            EACH(l, N) EACH(j, N) P[l][j] -= H[i][l] * H[i][j] * inverse;
            for (int r = i + 1; r < M; r++) {
                double share = S[r][i] * inverse;
                e[r] -= share * e[i];
                EACH(j, N) H[r][j] -= share * H[i][j];
                EACH(j, M) S[r][j] -= share * S[i][j];
            }
        }
        memcpy(means[k], x, sizeof x);
        memcpy(covs[k], P, sizeof P);
        double AP[N][N] = {0}, ahead[N][N];
        memcpy(ahead, Q, sizeof ahead);
        EACH(i, N) {
            x[i] = 0;
            EACH(l, N) x[i] += A[i][l] * means[k][l];
            EACH(l, N) EACH(j, N) AP[i][j] += A[i][l] * P[l][j];
            EACH(j, N) EACH(l, N) ahead[i][j] += AP[i][l] * A[j][l];
        }
        EACH(i, N) EACH(j, N) P[i][j] = (ahead[i][j] + ahead[j][i]) / 2;
    }
    return -deviance / 2;
}
