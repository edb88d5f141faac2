export class TenantPools {
    constructor({ maxPools, maxWaiting, ...config }?: pg.PoolConfig & {
        maxPools?: number;
        maxWaiting?: number;
    });
    query<Row extends pg.QueryResultRow = any>(query: string | pg.QueryConfig, values?: unknown[]): Promise<pg.QueryResult<Row>>;
    connect(): Promise<pg.PoolClient>;
    end(): Promise<void>;
    #private;
}
import pg from "pg";
