/* The column step for a bus that has no others of its size beside it. */
#include "internal.h"

#define WIDTH 1
#define TEAM_STEPS single_team
#include "team.h"
