/* The column step for as many buses as a vector register has lanes. */
#include "internal.h"

#define WIDTH WIDEST
#define TEAM_STEPS wide_team
#include "team.h"
